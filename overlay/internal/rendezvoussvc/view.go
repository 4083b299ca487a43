package rendezvoussvc

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

const (
	viewService     = "PeerView"
	probeElement    = "PeerView.PeerAdv"
	responseElement = "PeerView.PeerAdv.Response"
	referralElement = "PeerView.Cached"
	referrerElement = "PeerView.SrcRouteAdv"
	edgeElement     = "PeerView.EdgePeer"
	failureElement  = "PeerView.Failure"

	maxView    = 256
	maxProbing = 32
	// newcomerReferrals speeds a newcomer's first view; a known member gets one referral for each probe.
	newcomerReferrals = 3
	// answerTimeout is how long a member may leave probes unanswered.
	answerTimeout = 20 * time.Second
)

type member struct {
	entry      adv.Rendezvous
	unanswered time.Time // when the oldest unanswered probe was sent
}

func peerOf(entry adv.Rendezvous) adv.Peer {
	return adv.Peer{ID: entry.Route.Peer, Name: entry.Name, Route: entry.Route, Rendezvous: true}
}

func (s *Service) View() []adv.Peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	var peers []adv.Peer
	for _, peer := range slices.Sorted(maps.Keys(s.view)) {
		peers = append(peers, peerOf(s.view[peer].entry))
	}
	return peers
}

// Ranks returns the IDs of the peer view and of this peer, in order.
func (s *Service) Ranks() []id.ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	ranks := slices.AppendSeq([]id.ID{s.endpoint.ID()}, maps.Keys(s.view))
	slices.Sort(ranks)
	return ranks
}

// HasMember reports whether a peer is in the peer view.
func (s *Service) HasMember(peer id.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.view[peer] != nil
}

// neighbour returns the next member in a direction, or "" at the end of the view.
func (s *Service) neighbour(d direction) id.ID {
	ranks := slices.Concat([]id.ID{""}, s.Ranks(), []id.ID{""})
	own := slices.Index(ranks, s.endpoint.ID())
	if d == up {
		return ranks[own+1]
	}
	return ranks[own-1]
}

// Entry returns the local peer's rendezvous advertisement.
func (s *Service) Entry() adv.Rendezvous {
	return adv.Rendezvous{Service: names.Rendezvous + names.Group, Name: s.config.Name, Route: s.endpoint.Route()}
}

func flag(name string) message.Element {
	return message.Text(message.JXTA, name, "true")
}

func (s *Service) sendView(to id.ID, name string, entry adv.Rendezvous, more ...message.Element) {
	m := message.Message{message.XML(message.JXTA, name, entry.Document())}
	_ = s.endpoint.Send(to, viewService, names.Group, append(m, more...)) // the next round repeats what is lost
}

func (s *Service) hearView(in endpoint.Incoming) error {
	has := func(name string) bool { return in.Message.Has(message.JXTA, name) }
	name := responseElement
	if has(probeElement) {
		name = probeElement
	}
	root, err := in.Message.Document(message.JXTA, name)
	if err != nil {
		return err
	}
	entry, err := adv.ParseRendezvous(root)
	subject := entry.Route.Peer
	lease, _ := s.Lease()
	switch {
	case err != nil:
		return err
	case subject == s.endpoint.ID():
	case !s.IsRendezvous():
		if has(referralElement) && !has(failureElement) && in.Source == lease.Peer.ID {
			s.alternates.Put(subject, entry.Route.AccessPoint)
		}
	case has(failureElement) && subject == in.Source:
		s.removeMember(subject)
	case has(failureElement):
		s.suspectMember(subject) // a third peer's word is checked first
	case has(referralElement):
		if !s.HasMember(subject) {
			s.probe(entry)
		}
	case subject != in.Source:
		return errors.New("peer view message is in another peer's name")
	default:
		referrals := 1
		if has(edgeElement) || s.addMember(entry) {
			referrals = newcomerReferrals
		}
		if name == probeElement {
			s.sendView(subject, responseElement, s.Entry())
			s.refer(subject, referrals)
		}
	}
	return nil
}

func (s *Service) refer(to id.ID, count int) {
	others := slices.DeleteFunc(s.entries(), func(entry adv.Rendezvous) bool { return entry.Route.Peer == to })
	for _, entry := range others[:min(count, len(others))] {
		s.sendView(to, responseElement, entry, flag(referralElement),
			message.XML(message.JXTA, referrerElement, s.endpoint.Route().Document()))
	}
}

// entries returns the members in random order.
func (s *Service) entries() []adv.Rendezvous {
	s.mu.Lock()
	defer s.mu.Unlock()
	var entries []adv.Rendezvous
	for _, m := range s.view {
		entries = append(entries, m.entry)
	}
	rand.Shuffle(len(entries), func(i, j int) { entries[i], entries[j] = entries[j], entries[i] })
	return entries
}

func (s *Service) addMember(entry adv.Rendezvous) (isNew bool) {
	s.mu.Lock()
	_, known := s.view[entry.Route.Peer]
	noRoom := !known && len(s.view) == maxView
	if !s.isRendezvous || noRoom {
		s.mu.Unlock()
		return false
	}
	s.view[entry.Route.Peer] = &member{entry: entry}
	s.mu.Unlock()
	s.endpoint.Learn(entry.Route)
	if !known {
		s.removeClient(entry.Route.Peer, rendezvous.ClientDisconnected) // in case it was an edge until now
		s.events.Tell(rendezvous.Event{Kind: rendezvous.MemberJoined, Peer: peerOf(entry)})
	}
	return !known
}

func (s *Service) removeMember(peer id.ID) *member {
	s.mu.Lock()
	m := s.view[peer]
	delete(s.view, peer)
	s.mu.Unlock()
	if m != nil {
		s.events.Tell(rendezvous.Event{Kind: rendezvous.MemberLeft, Peer: peerOf(m.entry)})
	}
	return m
}

func (s *Service) failMember(peer id.ID) {
	if m := s.removeMember(peer); m != nil {
		for _, other := range s.View() {
			s.sendView(other.ID, responseElement, m.entry, flag(failureElement), flag(referralElement))
		}
	}
}

// suspectMember probes a member. One with no connection is out of the view until it answers, so that walks do not
// end at it meanwhile.
func (s *Service) suspectMember(peer id.ID) {
	s.mu.Lock()
	m := s.view[peer]
	s.mu.Unlock()
	if m == nil {
		return
	}
	if _, connected := s.endpoint.Neighbour(peer); !connected {
		s.failMember(peer)
	}
	s.probe(m.entry)
}

func (s *Service) probe(entry adv.Rendezvous) {
	peer := entry.Route.Peer
	s.mu.Lock()
	if m := s.view[peer]; m != nil && m.unanswered.IsZero() {
		m.unanswered = time.Now()
	}
	s.mu.Unlock()
	if _, connected := s.endpoint.Neighbour(peer); connected {
		s.sendView(peer, probeElement, s.Entry())
		return
	}
	s.dialAndProbe(string(peer), func(ctx context.Context) (id.ID, error) {
		return peer, s.endpoint.Reach(ctx, entry.Route.AccessPoint)
	})
}

// dialAndProbe dials in the background, unless that key is being dialled already or too many are.
func (s *Service) dialAndProbe(key string, dial func(context.Context) (id.ID, error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dialling[key] || len(s.dialling) == maxProbing {
		return
	}
	s.dialling[key] = true
	s.endpoint.Go(func(ctx context.Context) {
		peer, err := dial(ctx)
		s.mu.Lock()
		delete(s.dialling, key)
		s.mu.Unlock()
		if err != nil {
			s.endpoint.Log().Debug("rendezvous not reached", "reason", err)
			s.failMember(peer)
		} else if s.IsRendezvous() {
			s.sendView(peer, probeElement, s.Entry())
		}
	})
}

func (s *Service) maintainView() {
	for _, peer := range s.silentMembers() {
		s.failMember(peer)
	}
	for _, seed := range s.config.Seeds { // every round, since a seed that has restarted knows nobody
		s.dialAndProbe(seed, func(ctx context.Context) (id.ID, error) { return s.endpoint.Dial(ctx, seed) })
	}
	if len(s.View()) == 0 {
		probe := message.XML(message.JXTA, probeElement, s.Entry().Document())
		s.endpoint.Multicast(viewService, names.Group, message.Message{probe})
	}
	neighbours := []id.ID{s.neighbour(up), s.neighbour(down)}
	for i, entry := range s.entries() {
		if i == 0 || slices.Contains(neighbours, entry.Route.Peer) {
			s.probe(entry)
		}
	}
}

func (s *Service) silentMembers() (silent []id.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for peer, m := range s.view {
		if !m.unanswered.IsZero() && time.Since(m.unanswered) > answerTimeout {
			silent = append(silent, peer)
		}
	}
	return silent
}

func (s *Service) leaveView() {
	for _, entry := range s.entries() {
		s.sendView(entry.Route.Peer, responseElement, s.Entry(), flag(failureElement))
		s.alternates.Put(entry.Route.Peer, entry.Route.AccessPoint)
		s.removeMember(entry.Route.Peer)
	}
}
