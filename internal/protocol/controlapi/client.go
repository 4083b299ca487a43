package controlapi

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"syscall"
	"time"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

// ErrUnreachable is wrapped by every failure to reach the daemon.
var ErrUnreachable = errors.New("cannot reach jimsd")

// DialError explains a failure to connect to the daemon at address.
func DialError(address string, err error) error {
	absent := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED)
	switch {
	case absent && address == paths.SystemSocket:
		return fmt.Errorf("%w: nothing is listening at %s; start jimsd, "+
			"or see why its service stopped with `journalctl -u jimsd` or in /var/log/jimsd.log",
			ErrUnreachable, address)
	case absent:
		return fmt.Errorf("%w: nothing is listening at %s; start jimsd, or name its socket with --socket or %s",
			ErrUnreachable, address, paths.SocketVariable)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w: no permission to use %s; "+
			"join the socket's group, as in `sudo adduser $USER jims`, and log in again", ErrUnreachable, address)
	}
	return fmt.Errorf("%w at %s: %w", ErrUnreachable, address, err)
}

// Client talks to one daemon. A refusal comes back as a *refusal.Error.
type Client struct {
	socket string
	http   http.Client
}

// NewClient returns a client for the daemon whose STOMP socket is at that path.
func NewClient(socket string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", paths.Control(socket))
	}
	return &Client{socket, http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}}
}

// open makes a request, and returns the body of its answer unless that is a refusal.
func (c *Client) open(ctx context.Context, method, path string, query url.Values) (io.ReadCloser, error) {
	address := url.URL{Scheme: "http", Host: "localhost", Path: path, RawQuery: query.Encode()}
	request, err := http.NewRequestWithContext(ctx, method, address.String(), nil)
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), DialError(c.socket, errors.Unwrap(err)))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	var refused refusal.Error
	if json.NewDecoder(response.Body).Decode(&refused) != nil || refused.Code == "" {
		return nil, fmt.Errorf("jimsd answered %s to %s %s; it may be an older version", response.Status, method, path)
	}
	return nil, &refused
}

// call makes one request and decodes its answer.
func call[T any](ctx context.Context, c *Client, method, path string, query url.Values) (answer T, err error) {
	body, err := c.open(ctx, method, path, query)
	if err != nil {
		return answer, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&answer); err != nil {
		return answer, fmt.Errorf("reading the answer from jimsd: %w", err)
	}
	return answer, nil
}

// follow gives each line of an endless answer to hear, until that returns an error, the daemon stops or ctx ends.
func follow[T any](ctx context.Context, c *Client, path string, query url.Values, hear func(T) error) error {
	body, err := c.open(ctx, http.MethodGet, path, query)
	if err != nil {
		return err
	}
	defer body.Close()
	lines := json.NewDecoder(body)
	for {
		var line T
		if err := lines.Decode(&line); err != nil {
			return cmp.Or(ctx.Err(), fmt.Errorf("jimsd has stopped reporting: %w", err))
		}
		if err := hear(line); err != nil {
			return err
		}
	}
}

// Status describes the node.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, "/v1/status", nil)
}

// Peers lists the nodes that it knows.
func (c *Client) Peers(ctx context.Context) ([]Peer, error) {
	return call[[]Peer](ctx, c, http.MethodGet, "/v1/peers", nil)
}

// Buffer describes what it holds.
func (c *Client) Buffer(ctx context.Context) (Buffer, error) {
	return call[Buffer](ctx, c, http.MethodGet, "/v1/buffer", nil)
}

// Outbox lists up to limit of the messages that it sent.
func (c *Client) Outbox(ctx context.Context, limit int) (Outbox, error) {
	return call[Outbox](ctx, c, http.MethodGet, "/v1/outbox", url.Values{"limit": {strconv.Itoa(limit)}})
}

// Sent describes one sent message, after waiting up to wait for its state to be final.
func (c *Client) Sent(ctx context.Context, id string, wait time.Duration) (Sent, error) {
	return call[Sent](ctx, c, http.MethodGet, "/v1/outbox/"+id, url.Values{"wait": {wait.String()}})
}

// Cancel withdraws a message that has not left the node.
func (c *Client) Cancel(ctx context.Context, id string) (Sent, error) {
	return call[Sent](ctx, c, http.MethodDelete, "/v1/outbox/"+id, nil)
}

// Queues lists the queues that have messages or consumers.
func (c *Client) Queues(ctx context.Context) ([]Backlog, error) {
	return call[[]Backlog](ctx, c, http.MethodGet, "/v1/queues", nil)
}

// Browse returns up to limit of a queue's messages without taking them.
func (c *Client) Browse(ctx context.Context, destination, selector string, limit int) ([]Message, error) {
	query := url.Values{"destination": {destination}, "selector": {selector}, "limit": {strconv.Itoa(limit)}}
	return call[[]Message](ctx, c, http.MethodGet, "/v1/browse", query)
}

// Subscriptions lists the durable subscriptions.
func (c *Client) Subscriptions(ctx context.Context) ([]Backlog, error) {
	return call[[]Backlog](ctx, c, http.MethodGet, "/v1/subscriptions", nil)
}

// Unsubscribe removes a durable subscription.
func (c *Client) Unsubscribe(ctx context.Context, clientID, name string) error {
	query := url.Values{"client_id": {clientID}, "name": {name}}
	_, err := call[struct{}](ctx, c, http.MethodDelete, "/v1/subscriptions", query)
	return err
}
