package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"time"

	"github.com/jims-mesh/jims/jms"
)

// errCommandFailed is a fault with one message, after which the next is tried.
var errCommandFailed = errors.New("handed back")

// The statuses with which sh says that it could not run the command at all.
const (
	shellCannotExecute = 126
	shellNotFound      = 127
)

var notInVariableName = regexp.MustCompile(`[^A-Za-z0-9_]`)

// runCommand passes the message only through standard input and the environment, never the command's text.
func (r *receiving) runCommand(ctx context.Context, session *jms.Session, m *jms.Message) error {
	command := exec.Command("sh", "-c", r.exec)
	command.Env = append(os.Environ(), environmentOf(m)...)
	command.Stdin = bytes.NewReader(m.Body)
	command.Stdout = r.app.stdout
	command.Stderr = r.app.stderr
	var output bytes.Buffer
	replying := r.reply && m.ReplyTo != ""
	if replying {
		command.Stdout = &output
	}
	err := command.Run()
	if status := command.ProcessState.ExitCode(); status == shellCannotExecute || status == shellNotFound {
		// Going on would send every message to the dead-letter queue for the sake of a typing slip.
		return fmt.Errorf("the --exec command cannot be run (%w); the message was handed back", err)
	}
	if err == nil && replying {
		_, err = session.Reply(ctx, m, &jms.Message{Body: output.Bytes(), DedupID: "reply to " + m.ID})
	}
	if err != nil {
		return fmt.Errorf("message %s was %w: %w", m.ID, errCommandFailed, err)
	}
	return nil
}

func environmentOf(m *jms.Message) []string {
	environment := []string{
		"JIMS_MESSAGE_ID=" + m.ID,
		"JIMS_DESTINATION=" + string(m.Destination),
		"JIMS_ORIGIN=" + m.Origin,
		"JIMS_ORIGIN_ID=" + m.OriginID,
		"JIMS_TYPE=" + m.Type,
		"JIMS_CONTENT_TYPE=" + m.ContentType,
		"JIMS_CORRELATION_ID=" + m.CorrelationID,
		"JIMS_REPLY_TO=" + string(m.ReplyTo),
		"JIMS_REDELIVERED=" + strconv.FormatBool(m.Redelivered),
	}
	for name, value := range m.Properties {
		variable := "JIMS_PROPERTY_" + notInVariableName.ReplaceAllString(name, "_")
		environment = append(environment, variable+"="+value.String())
	}
	return environment
}

// pauseAfterFailure keeps a command that is down from being run on the whole backlog at once.
func pauseAfterFailure(ctx context.Context) {
	select {
	case <-time.After(time.Second):
	case <-ctx.Done():
	}
}
