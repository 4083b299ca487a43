package transport

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	// tokenHeader ties a client's polls and posts together as one connection, so that another client cannot join in
	// by naming the same peer. JXSE neither sends nor reads it.
	tokenHeader = "Jxta-Session"
	// resumeHeader marks requests of a connection that the server should already know.
	resumeHeader = "Jxta-Resume"

	pollWait      = time.Minute
	pollExtraWait = time.Second
	postTimeout   = time.Minute
	minPollGap    = 100 * time.Millisecond
)

type httpClient struct {
	client *http.Client
	self   id.ID
	token  string
	ends   Ends
	ctx    context.Context
	cancel context.CancelFunc

	// Used by Read alone.
	destination string // the same in every poll, since JXSE's relay sends only on those that name it
	poll        io.ReadCloser
	reader      *bufio.Reader
	polled      bool
	notBefore   time.Time // a server that answers at once with nothing must not make us spin
}

func dialHTTP(ctx context.Context, options Options, address Address) (Conn, error) {
	base := "http://" + address.Host
	c := &httpClient{
		client: &http.Client{
			Transport: &http.Transport{
				Proxy:                  http.ProxyURL(options.Proxy),
				DialContext:            dialer(options).DialContext,
				DisableCompression:     true,
				ResponseHeaderTimeout:  pollWait + GreetingTimeout,
				MaxResponseHeaderBytes: maxHTTPHeader,
			},
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		self:        options.Self,
		token:       rand.Text(),
		ends:        Ends{Local: Virtual(options.Self), Remote: base, Dialled: true},
		destination: Scoped(base, address.Service, address.Param),
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	if err := c.identify(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *httpClient) identify(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, GreetingTimeout)
	defer cancel()
	body, err := c.request(ctx, http.MethodGet, "/", nil, false)
	if err != nil {
		return err
	}
	defer body.Close()
	text, err := io.ReadAll(io.LimitReader(body, 512))
	if err == nil {
		c.ends.Peer, err = id.Parse(strings.TrimPrefix(strings.TrimSpace(string(text)), "jxta://"))
	}
	return err
}

func (c *httpClient) request(
	ctx context.Context,
	method,
	path string,
	body []byte,
	resume bool,
) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.ends.Remote+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Cache-Control", "no-cache")
	request.Header.Set(tokenHeader, c.token)
	if resume {
		request.Header.Set(resumeHeader, "1")
	}
	if body != nil {
		request.Header.Set("Content-Type", contentType)
	}
	response, err := c.client.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusNoContent {
		response.Body.Close()
		return nil, fmt.Errorf("%s answered HTTP status %d", c.ends.Remote, response.StatusCode)
	}
	return response.Body, nil
}

func (c *httpClient) Ends() Ends { return c.ends }

func (c *httpClient) Read() (message.Message, error) {
	for {
		if c.poll == nil {
			if err := c.startPoll(); err != nil {
				return nil, err
			}
		}
		m, err := message.Read(c.reader)
		if err == nil {
			c.notBefore = time.Time{}
			if m.Text("relay", "response") == "disconnected" {
				c.destination = c.ends.Remote // a full JXSE relay would spend every poll on refusing again
			}
			return m, nil
		}
		c.poll.Close()
		c.poll = nil
		if !errors.Is(err, io.EOF) {
			return nil, err
		}
	}
}

func (c *httpClient) startPoll() error {
	time.Sleep(time.Until(c.notBefore))
	path := fmt.Sprintf("/%s?%d,%d,%s",
		c.self.Unique(), pollWait.Milliseconds(), pollExtraWait.Milliseconds(), c.destination)
	resume := c.polled
	c.polled = true
	c.notBefore = time.Now().Add(minPollGap)
	body, err := c.request(c.ctx, http.MethodGet, path, nil, resume)
	if err == nil {
		c.poll, c.reader = body, bufio.NewReader(body)
	}
	return err
}

func (c *httpClient) Write(encoded []byte) error {
	ctx, cancel := context.WithTimeout(c.ctx, postTimeout)
	defer cancel()
	body, err := c.request(ctx, http.MethodPost, "/", encoded, false)
	if err != nil {
		return err
	}
	return body.Close()
}

func (c *httpClient) Close() error {
	c.cancel()
	c.client.CloseIdleConnections()
	return nil
}
