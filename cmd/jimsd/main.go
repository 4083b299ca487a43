// Command jimsd runs a JIMS node.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/base/version"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/node"
)

// Exit statuses, the same as those of jims.
const (
	exitFailed = 1
	exitUsage  = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := &cobra.Command{
		Use:   "jimsd",
		Short: "Run a JIMS node: carry messages between devices that are rarely all connected",
		Example: `  jimsd --network-key-file network.key --interface wlan0
  jimsd --name bob --data-dir /tmp/bob --socket /tmp/bob.sock --interface lo --network-key-file network.key
  jimsd --set buffer.max_size=64MiB --set routing.policy=epidemic`,
		Version:       version.String(),
		Args:          cobra.NoArgs,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	var line commandLine
	line.addFlags(root.Flags())
	understood := false
	root.RunE = func(*cobra.Command, []string) error {
		options, err := line.options(root.Flags())
		if err != nil {
			return err
		}
		understood = true
		if line.checkOnly {
			return check(options, stdout)
		}
		return serve(ctx, options)
	}
	err := root.Execute()
	switch {
	case err == nil:
		return 0
	case understood:
		fmt.Fprintln(stderr, "jimsd:", err)
		return exitFailed
	default:
		fmt.Fprintf(stderr, "jimsd: %v\nSee 'jimsd --help'.\n", err)
		return exitUsage
	}
}

// shorthands are the flags that stand for the setting of the same name.
var shorthands = []struct{ flag, usage string }{
	{"name", "the `NAME` that people and other nodes use for this node"},
	{"data-dir", "keep the identity and the messages in `DIR`"},
	{"socket", "serve programs on the unix socket at `PATH`"},
	{"port", "send and hear beacons on UDP port `N` (default 4747)"},
	{"network-key-file", "read the network's shared key from `FILE`; 'jims keygen' makes one"},
}

// commandLine is the other flags.
type commandLine struct {
	configFile            string
	interfaces, overrides []string
	checkOnly             bool
}

func (c *commandLine) addFlags(flags *pflag.FlagSet) {
	flags.SortFlags = false
	flags.StringVar(&c.configFile, "config", "", "read settings from this TOML `FILE`")
	for _, shorthand := range shorthands {
		flags.String(shorthand.flag, "", shorthand.usage)
	}
	flags.StringArrayVar(&c.interfaces, "interface", nil,
		"look for other nodes on the interface `NAME`; repeatable (default: every wireless one)")
	flags.StringArrayVar(&c.overrides, "set", nil, "override any setting of the file with `KEY=VALUE`; repeatable")
	flags.BoolVar(&c.checkOnly, "check-config", false, "check the settings and the key files, and exit")
	flags.Bool("version", false, "print the version") // without cobra's -v, which people take for verbose
}

func (c *commandLine) options(flags *pflag.FlagSet) (options node.Options, err error) {
	// An empty value is refused: it is likely a script's unset variable, and must not silently choose another store or
	// interface. The key file may be empty, since a node without one says so in its log.
	flags.Visit(func(flag *pflag.Flag) {
		emptyValue := flag.Value.String() == "" && flag.Name != "network-key-file"
		emptyInterface := flag.Name == "interface" && slices.Contains(c.interfaces, "")
		if emptyValue || emptyInterface {
			err = fmt.Errorf("--%s is empty; give it a value, or leave it out", flag.Name)
		}
	})
	options.ConfigFile = c.configFile
	for _, shorthand := range shorthands {
		if flag := flags.Lookup(shorthand.flag); flag.Changed {
			options.Settings = append(options.Settings, strings.ReplaceAll(flag.Name, "-", "_")+"="+flag.Value.String())
		}
	}
	if len(c.interfaces) > 0 {
		options.Settings = append(options.Settings, "interfaces="+strings.Join(c.interfaces, ","))
	}
	options.Settings = append(options.Settings, c.overrides...)
	return options, err
}

// check names the file that it read, since root, other users and a card's service each have their own.
func check(options node.Options, stdout io.Writer) error {
	if err := node.Check(options); err != nil {
		return err
	}
	verdict := fmt.Sprintf("The flags are valid. No file was read: there is no %s, and --config names no other.",
		paths.Config())
	if file := config.FileInUse(options.ConfigFile); file != "" {
		verdict = file + " is valid."
	}
	_, err := fmt.Fprintln(stdout, verdict)
	return err
}
