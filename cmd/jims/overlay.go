package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

func (a *app) overlayCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "overlay",
		Short:   "Show and steer the JXTA overlay, which joins distant groups",
		Example: "  jims overlay status\n  jims overlay connect",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	status := report(a, &cobra.Command{
		Use:     "status",
		Short:   "Show the lease and the traffic",
		Example: "  jims overlay status",
	}, func(ctx context.Context, _ []string) (controlapi.OverlayStatus, error) {
		return a.control().Overlay(ctx)
	}, showOverlay)
	connect := report(a, &cobra.Command{
		Use:     "connect",
		Short:   "Take a lease now, whatever overlay.retry says",
		Example: "  jims overlay connect",
	}, func(ctx context.Context, _ []string) (controlapi.OverlayStatus, error) {
		return a.control().OverlayConnect(ctx)
	}, showOverlay)
	peers := report(a, &cobra.Command{
		Use:     "peers",
		Short:   "List the rendezvous and edges that this node has dealings with",
		Example: "  jims overlay peers",
	}, func(ctx context.Context, _ []string) ([]controlapi.OverlayPeer, error) {
		return a.control().OverlayPeers(ctx)
	}, showOverlayPeers)
	command.AddCommand(status, connect, peers, a.discoverCommand(), a.monitorCommand())
	return command
}

func showOverlay(w io.Writer, s controlapi.OverlayStatus) error {
	state := map[string]string{
		controlapi.OverlayOff:      "off; set overlay.seeds to join an overlay",
		controlapi.OverlayNoRoute:  "waiting for a route to a seed",
		controlapi.OverlayQuiet:    "quiet; 'jims overlay connect' connects now",
		controlapi.OverlayRetrying: "waiting to try again",
	}[s.State]
	if state == "" {
		state = s.State
	}
	table := terminal.Table{{"State", state}}
	if s.State == controlapi.OverlayOff {
		return table.Write(w)
	}
	add := func(label, text string) {
		if text != "" {
			table.Add(label, text)
		}
	}
	add("Mode", s.Mode)
	add("Peer ID", s.PeerID)
	add("Addresses", strings.Join(s.Addresses, ", "))
	add("Seeds", strings.Join(s.Seeds, ", "))
	if s.State == controlapi.OverlayServing {
		add("Peers", fmt.Sprintf("%s, %d other rendezvous", countOf(s.Edges, "edge"), s.View))
	} else {
		add("Retry", strings.Join(s.Retry, ", "))
	}
	if r := s.Rendezvous; r != nil {
		add("Rendezvous", fmt.Sprintf("%s at %s, lease %s, relayed: %s",
			r.Name, r.Address, describeLease(r.Lease), yesOrNo(s.Relayed)))
	}
	add("Last error", s.LastError)
	add("Exchanges", strconv.FormatUint(s.Exchanges, 10))
	add("Traffic", describeOverlayUsage(s.Traffic))
	return table.Write(w)
}

func describeLease(left *controlapi.Seconds) string {
	if left == nil {
		return ""
	}
	return units.FormatDuration(left.Duration().Round(time.Second))
}

func describeOverlayUsage(u controlapi.OverlayUsage) string {
	return fmt.Sprintf("sent %s (%s), received %s (%s)",
		countOf(uint64(u.MessagesSent), "message"), units.Size(u.BytesSent),
		countOf(uint64(u.MessagesReceived), "message"), units.Size(u.BytesReceived))
}

func showOverlayPeers(w io.Writer, peers []controlapi.OverlayPeer) error {
	table := terminal.Table{{"NAME", "ROLE", "NODE", "CARRIES FOR", "ADDRESS", "LEASE"}}
	for _, p := range peers {
		shortID := p.NodeID[:min(len(p.NodeID), 8)]
		table.Add(p.Name, p.Role, shortID, strconv.Itoa(p.Carries), p.Address, describeLease(p.Lease))
	}
	return writeListing(w, table, "No peers. 'jims overlay status' shows whether this node is connected.")
}

func (a *app) discoverCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "discover [NAME]",
		Short:   "Ask the overlay for peers, by name or by the topic that they want",
		Example: "  jims overlay discover\n  jims overlay discover 'camp*'\n  jims overlay discover --topic weather",
		Args:    takes(0, 1),
	}
	topic := command.Flags().String("topic", "", "find the nodes that subscribe to this `TOPIC`")
	wait := units.DurationFlag(2 * time.Second)
	command.Flags().Var(&wait, "wait", "how long to gather answers")
	return report(a, command, func(ctx context.Context, args []string) ([]controlapi.OverlayPeer, error) {
		return a.control().OverlayDiscover(ctx, strings.Join(args, ""), *topic, time.Duration(wait))
	}, showOverlayPeers)
}

func (a *app) monitorCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "monitor PEER",
		Short:   "Print a peer's uptime and traffic at intervals; PEER is a name or a JXTA ID",
		Example: "  jims overlay monitor hub --interval 10s",
		Args:    takes(1, 1),
	}
	interval := units.DurationFlag(5 * time.Second)
	command.Flags().Var(&interval, "interval", "the time between reports")
	count := command.Flags().UintP("count", "n", 0, "stop after `N` reports")
	asJSON := command.Flags().Bool("json", false, "print each report as a line of JSON")
	command.RunE = func(command *cobra.Command, args []string) error {
		var heard uint
		show := func(r controlapi.OverlayReport) (err error) {
			if *asJSON {
				err = printJSON(a, r, "")
			} else {
				err = a.print(fmt.Appendf(nil, "up %s, %s\n", formatSeconds(r.Uptime), describeOverlayUsage(r.Traffic)))
			}
			heard++
			if err == nil && heard == *count {
				return errEnough
			}
			return err
		}
		err := a.control().OverlayMonitor(command.Context(), args[0], time.Duration(interval), show)
		stoppedByUser := errors.Is(err, context.Canceled) && *count == 0
		if errors.Is(err, errEnough) || stoppedByUser {
			return nil
		}
		return err
	}
	return command
}
