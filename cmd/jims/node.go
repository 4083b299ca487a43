package main

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

func (a *app) statusCommand() *cobra.Command {
	return report(a, &cobra.Command{
		Use:     "status",
		Short:   "Show this node's identity, traffic and problems",
		Example: "  jims status\n  jims status --json",
	}, func(ctx context.Context, _ []string) (controlapi.Status, error) {
		return a.control().Status(ctx)
	}, showStatus)
}

func showStatus(w io.Writer, s controlapi.Status) error {
	var interfaces []string
	for _, i := range s.Interfaces {
		interfaces = append(interfaces, strings.TrimSpace(i.Name+" "+strings.Join(i.Addresses, " ")))
	}
	sociable := fmt.Sprintf("%s (score %.2f, threshold %.2f)",
		yesOrNo(s.Sociability.Sociable), s.Sociability.Score, s.Sociability.Threshold)
	table := terminal.Table{
		{"Name", s.Name},
		{"ID", s.ID},
		{"Version", fmt.Sprintf("%s, up %s", s.Version, formatSeconds(s.Uptime))},
		{"Network", s.Network},
		{"Interfaces", strings.Join(interfaces, ", ")},
		{"Nodes", fmt.Sprintf("%d in range, %d known", s.Neighbours, s.KnownNodes)},
		{"Routing", s.Policy},
		{"Sociable", sociable},
		{"Buffer", describeUsage(s.Buffer)},
		{"Outbox", fmt.Sprintf("%d pending", s.Pending)},
		{"Clients", strconv.Itoa(s.Clients)},
		{"Interests", someOf(s.Interests)},
		{"Contacts", strconv.FormatUint(s.Traffic.Contacts, 10)},
		{"Sent", describeTraffic(s.Traffic.MessagesSent, units.Size(s.Traffic.BytesSent))},
		{"Received", describeTraffic(s.Traffic.MessagesReceived, units.Size(s.Traffic.BytesReceived))},
	}
	for _, listed := range s.Listed {
		state := "is answering"
		if !listed.Answering {
			state = "is silent: it is off or out of reach, or has another port or network key"
		}
		table.Add("Neighbour", listed.Address+" "+state)
	}
	for _, t := range s.Transfers {
		direction := "Arriving"
		if t.Outgoing {
			direction = "Leaving"
		}
		table.Add(direction, terminal.Bar(t.Done, t.Total)+" "+t.Destination)
	}
	for _, g := range s.Gateways {
		table = append(table, gatewayRows(g)...)
	}
	for _, p := range s.Problems {
		table.Add("Problem", p.Cause)
		table.Add("  remedy", p.Remedy)
	}
	return table.Write(w)
}

func describeTraffic(messages uint64, size units.Size) string {
	return fmt.Sprintf("%s, %s", countOf(messages, "message"), size)
}

func gatewayRows(g controlapi.Gateway) terminal.Table {
	outward := fmt.Sprintf("%d waiting, %d sent, %d resent, %d refused", g.Backlog, g.Sent, g.Resent, g.Refused)
	inward := fmt.Sprintf("%d received, %d without an ID, %d repeats dropped", g.Received, g.Unidentified, g.Duplicates)
	rows := terminal.Table{
		{"Gateway", strings.TrimSpace(fmt.Sprintf("%s: %s %s", g.Name, g.State, g.Address))},
		{"  outward", outward},
		{"  inward", inward},
	}
	if g.LastError != "" {
		rows.Add("  last error", fmt.Sprintf("%s ago: %s", formatSeconds(g.LastErrorAge), g.LastError))
	}
	return rows
}

func (a *app) peersCommand() *cobra.Command {
	return report(a, &cobra.Command{
		Use:     "peers",
		Short:   "List the nodes in range, and those heard of",
		Example: "  jims peers\n  jims peers --json    # with full IDs",
	}, func(ctx context.Context, _ []string) ([]controlapi.Peer, error) {
		return a.control().Peers(ctx)
	}, showPeers)
}

func showPeers(w io.Writer, peers []controlapi.Peer) error {
	table := terminal.Table{{"NAME", "ID", "SEEN", "ADDRESS", "SOCIABLE", "SCORE", "INTERESTS"}}
	for _, p := range peers {
		seen := "heard of"
		if p.Neighbour {
			seen = "in range"
		} else if p.LastSeen != nil {
			seen = units.FormatDuration(p.LastSeen.Duration()) + " ago"
		}
		if id, err := identity.ParseID(p.ID); err == nil {
			p.ID = id.Short()
		}
		score := fmt.Sprintf("%.2f", p.Score)
		table.Add(p.Name, p.ID, seen, someOf(p.Addresses), yesOrNo(p.Sociable), score, someOf(p.Interests))
	}
	return writeListing(w, table, "No other node has been heard yet. 'jims status' shows the interfaces in use.")
}

func (a *app) bufferCommand() *cobra.Command {
	return report(a, &cobra.Command{
		Use:     "buffer",
		Short:   "Show the messages that this node holds",
		Example: "  jims buffer\n  jims buffer --json",
	}, func(ctx context.Context, _ []string) (controlapi.Buffer, error) {
		return a.control().Buffer(ctx)
	}, showBuffer)
}

func showBuffer(w io.Writer, b controlapi.Buffer) error {
	table := terminal.Table{{"DESTINATION", "MESSAGES", "SIZE", "KEPT"}}
	for _, h := range b.Destinations {
		table.Add(h.Destination, strconv.Itoa(h.Messages), units.FormatSize(h.Bytes), strconv.Itoa(h.Kept))
	}
	_, err := fmt.Fprintf(w, "%s; %d evicted, %d expired\n", describeUsage(b.Usage), b.Evicted, b.Expired)
	if err != nil || len(b.Destinations) == 0 {
		return err
	}
	return append(terminal.Table{{}}, table...).Write(w)
}

func (a *app) keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "keygen",
		Short:   "Print a new network key",
		Long:    "Print a new network key. Nodes that are given the same key form a network.",
		Example: "  (umask 077; jims keygen > network.key)\n  jimsd --network-key-file network.key",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return a.print([]byte(identity.NewNetworkKey().Reveal() + "\n"))
		},
	}
}

func describeUsage(u controlapi.Usage) string {
	percent := 100 * u.Bytes / max(u.MaxBytes, 1)
	return fmt.Sprintf("%s, %s of %s (%d%%)",
		countOf(u.Messages, "message"), units.Size(u.Bytes), units.Size(u.MaxBytes), percent)
}

func formatSeconds(s controlapi.Seconds) string { return units.FormatDuration(s.Duration()) }

func countOf[N int | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

func someOf(items []string) string {
	const shown = 5
	if len(items) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:shown], ", "), len(items)-shown)
	}
	return strings.Join(items, ", ")
}

func yesOrNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

// writeListing writes a sentence in place of a table that has only its heading.
func writeListing(w io.Writer, table terminal.Table, whenEmpty string) error {
	if len(table) == 1 {
		table = terminal.Table{{whenEmpty}}
	}
	return table.Write(w)
}
