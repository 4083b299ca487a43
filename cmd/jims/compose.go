package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/textfile"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/jms"
)

// filenameProperty carries a file's name from --file to --output-dir.
const filenameProperty = "filename"

// composition is the flags that say what to send.
type composition struct {
	template      jms.Message
	files         []string
	lines         bool
	properties    []string
	replyTo       string
	priority      int
	ttl           units.DurationFlag
	nonPersistent bool
}

func (c *composition) addFlags(command *cobra.Command) {
	command.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if errors.As(err, new(*pflag.NotExistError)) || errors.As(err, new(*pflag.InvalidSyntaxError)) {
			return fmt.Errorf("%w; text that begins with a minus goes last, after --", err)
		}
		return err
	})
	flags := command.Flags()
	flags.StringArrayVarP(&c.files, "file", "f", nil,
		"send the contents of `FILE`, or of standard input for -; may be repeated")
	flags.StringArrayVarP(&c.properties, "property", "p", nil, "add a property, as `NAME=VALUE`; may be repeated")
	flags.IntVar(&c.priority, "priority", 4, "from 0 to 9; the highest travels first and is evicted last")
	flags.Var(&c.ttl, "ttl", "the lifetime, such as 90m or 2d (default: the daemon's, normally 24h)")
	flags.BoolVar(&c.nonPersistent, "non-persistent", false, "deliver at most once, and accept that it may be lost")
	flags.StringVar(&c.template.Type, "type", "", "the message's `TYPE`, which selectors see as JMSType")
	flags.StringVar(&c.template.ContentType, "content-type", "", "the body's media `TYPE`")
	flags.StringVar(&c.template.CorrelationID, "correlation-id", "", "the `ID` that ties a reply to its request")
	flags.StringVar(&c.replyTo, "reply-to", "", "the `QUEUE` for replies")
	flags.StringVar(&c.template.DedupID, "dedup-id", "",
		"running the command again with the same `ID` sends nothing new")
}

// prepare checks the flags against the arguments that follow the destination.
func (c *composition) prepare(text []string) error {
	if len(text) > 0 && len(c.files) > 0 {
		return usagef("give the text or --file, not both")
	}
	if c.priority < 0 || c.priority > message.MaxPriority {
		return usagef("--priority is from 0 to %d", message.MaxPriority)
	}
	c.template.Properties = map[string]jms.Value{}
	for _, property := range c.properties {
		name, value, found := strings.Cut(property, "=")
		if !found {
			return usagef("write --property as NAME=VALUE, not %q", property)
		}
		c.template.Properties[name] = jms.Untyped(value)
	}
	if c.replyTo != "" {
		c.template.ReplyTo = destinationOf(jms.Queue, c.replyTo)
	}
	for _, file := range c.files {
		if info, err := os.Stat(file); err != nil && file != "-" {
			return err
		} else if err == nil && info.IsDir() {
			return fmt.Errorf("%s is a directory; name the files in it, or send an archive", file)
		}
	}
	return nil
}

func (c *composition) producer(session *jms.Session, destination jms.Destination) *jms.Producer {
	p := session.Producer(destination)
	p.Priority = c.priority
	p.TTL = time.Duration(c.ttl)
	p.Persistent = !c.nonPersistent
	return p
}

// messages yields what is to be sent, and stops after an error or when ctx ends, even in the middle of a read.
func (c *composition) messages(ctx context.Context, a *app, text []string) iter.Seq2[*jms.Message, error] {
	return func(yield func(*jms.Message, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		read := make(chan *jms.Message)
		failure := make(chan error, 1)
		go func() {
			failure <- c.readAll(a, text, func(m *jms.Message) bool {
				select {
				case read <- m:
					return true
				case <-ctx.Done():
					return false
				}
			})
		}()
		for count := 1; ; count++ {
			var err error
			select {
			case m := <-read:
				if m.DedupID != "" && count > 1 {
					m.DedupID += "#" + strconv.Itoa(count)
				}
				if !yield(m, nil) {
					return
				}
				continue
			case err = <-failure:
			case <-ctx.Done():
			}
			if err = cmp.Or(err, ctx.Err()); err != nil {
				yield(nil, err)
			}
			return
		}
	}
}

func (c *composition) readAll(a *app, text []string, emit func(*jms.Message) bool) error {
	if len(text) > 0 {
		return c.read(a, strings.NewReader(text[0]), "", emit)
	}
	files := c.files
	if len(files) == 0 {
		files = []string{"-"}
	}
	for _, name := range files {
		if err := c.readFile(a, name, emit); err != nil {
			return err
		}
	}
	return nil
}

func (c *composition) readFile(a *app, name string, emit func(*jms.Message) bool) error {
	if name == "-" {
		if terminal.Is(a.stdin) {
			a.warn("reading from the keyboard; finish with Ctrl-D")
		}
		return c.read(a, a.stdin, "", emit)
	}
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := c.read(a, file, filepath.Base(name), emit); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func (c *composition) read(a *app, source io.Reader, filename string, emit func(*jms.Message) bool) error {
	if c.lines {
		lines := textfile.NewScanner(source, message.MaxBody)
		for warned := false; lines.Scan(); {
			if lines.Guessed() && !warned {
				a.warn("line %d is not UTF-8, so such lines are read as Windows-1252; "+
					"for another encoding, pipe them through iconv", lines.Line())
				warned = true
			}
			m := c.template
			m.Body = []byte(lines.Text())
			if len(m.Body) > 0 && !emit(&m) {
				return context.Canceled
			}
		}
		return lines.Err()
	}
	body, err := io.ReadAll(io.LimitReader(source, message.MaxBody+1))
	if err != nil {
		return err
	}
	if len(body) > message.MaxBody {
		return fmt.Errorf("a message holds at most %s; split the input and send the parts with --session",
			units.Size(message.MaxBody))
	}
	m := c.template
	m.Body = body
	if filename != "" {
		m.Properties = map[string]jms.Value{filenameProperty: jms.String(strings.ToValidUTF8(filename, "_"))}
		maps.Copy(m.Properties, c.template.Properties)
	}
	if !emit(&m) {
		return context.Canceled
	}
	return nil
}
