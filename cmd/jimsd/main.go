// Command jimsd runs a JIMS node.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/internal/version"
	"github.com/jims-mesh/jims/node"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	if err := command().ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "jimsd:", err)
		os.Exit(1)
	}
}

func command() *cobra.Command {
	var options node.Options
	var interfaces, overrides []string
	var checkOnly bool
	root := &cobra.Command{
		Use:   "jimsd",
		Short: "Run a JIMS node: carry messages between devices that are rarely all connected",
		Example: `  jimsd --network-key-file network.key --interface wlan0
  jimsd --name bob --data-dir /tmp/bob --socket /tmp/bob.sock --interface lo --network-key-file network.key
  jimsd --set buffer.max_size=64MiB --set routing.policy=epidemic`,
		Version: version.String(), Args: cobra.NoArgs, SilenceErrors: true, SilenceUsage: true,
	}
	flags := root.Flags()
	flags.SortFlags = false
	flags.StringVar(&options.ConfigFile, "config", "", "read settings from this TOML `FILE`")
	// Each of these is the setting of the same name.
	shorthands := []struct{ flag, usage string }{
		{"name", "the `NAME` that people and other nodes use for this node"},
		{"data-dir", "keep the identity and the messages in `DIR`"},
		{"socket", "serve programs on the unix socket at `PATH`"},
		{"port", "send and hear beacons on UDP port `N` (default 4747)"},
		{"network-key-file", "read the network's shared key from `FILE`; 'jims keygen' makes one"},
	}
	for _, shorthand := range shorthands {
		flags.String(shorthand.flag, "", shorthand.usage)
	}
	flags.StringArrayVar(&interfaces, "interface", nil, "look for other nodes on the interface `NAME`; repeatable (default: every wireless one)")
	flags.StringArrayVar(&overrides, "set", nil, "override any setting of the file with `KEY=VALUE`; repeatable")
	flags.BoolVar(&checkOnly, "check-config", false, "check the settings and the key files, and exit")
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return fmt.Errorf("%w; see 'jimsd --help'", err) })
	root.RunE = func(cmd *cobra.Command, _ []string) error {
		if flags.Changed("network-key-file") {
			options.Settings = append(options.Settings, "network_key=") // the flag wins over a key in the file
		}
		for _, shorthand := range shorthands {
			if flag := flags.Lookup(shorthand.flag); flag.Changed {
				options.Settings = append(options.Settings, strings.ReplaceAll(flag.Name, "-", "_")+"="+flag.Value.String())
			}
		}
		if len(interfaces) > 0 {
			options.Settings = append(options.Settings, "interfaces="+strings.Join(interfaces, ","))
		}
		if options.Settings = append(options.Settings, overrides...); !checkOnly {
			return serve(cmd.Context(), options)
		}
		if err := node.Check(options); err != nil {
			return err
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), "The configuration is valid.")
		return err
	}
	return root
}
