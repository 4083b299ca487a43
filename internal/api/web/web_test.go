package web

import (
	"encoding/json"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

const token = "a long enough token"

func serve(t *testing.T, settings config.Web) string {
	api := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) })
	server := httptest.NewServer(Handler(settings, api))
	t.Cleanup(server.Close)
	return server.URL
}

func status(t *testing.T, client *http.Client, base, request string, headers ...string) int {
	t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, _ := http.NewRequestWithContext(t.Context(), method, base+path, nil)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
		if name == "Host" {
			r.Host = value
		}
	}
	response, err := client.Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusForbidden || response.StatusCode == http.StatusUnauthorized && path != "/" {
		var refused refusal.Error
		if err := json.NewDecoder(response.Body).Decode(&refused); err != nil || refused.Code != refusal.Unauthorised {
			t.Errorf("%s was refused with %+v, %v", request, refused, err)
		}
	}
	return response.StatusCode
}

func TestForeignHostsAndSitesAreRefused(t *testing.T) {
	base := serve(t, config.Web{Hosts: []string{"ridge.example"}})
	const api, refused = http.StatusTeapot, http.StatusForbidden
	for _, c := range []struct {
		request, header string
		want            int
	}{
		{"GET /", "Sec-Fetch-Site: cross-site", http.StatusOK},
		{"GET /app.js", "Sec-Fetch-Site: same-origin", http.StatusOK},
		{"POST /v1/messages", "Origin: " + base, api},
		{"GET /metrics", "Host: localhost:9", api},
		{"GET /metrics", "Host: RIDGE.example", api},
		{"GET /", "Host: rebound.example", refused},
		{"GET /v1/status", "Host: 192.0.2.1", refused},
		{"POST /v1/messages", "Origin: http://other.example", refused},
		{"POST /v1/messages", "Origin: null", refused},
		{"GET /v1/follow", "Sec-Fetch-Site: cross-site", refused},
		{"GET /v1/status", "Sec-Fetch-Site: same-site", refused},
	} {
		if got := status(t, http.DefaultClient, base, c.request, c.header); got != c.want {
			t.Errorf("%s with %s: %d, want %d", c.request, c.header, got, c.want)
		}
	}
}

func TestTheTokenIsNeededAsAHeaderOrThroughTheForm(t *testing.T) {
	base := serve(t, config.Web{Token: token})
	jar, _ := cookiejar.New(nil)
	browser := &http.Client{Jar: jar}
	for _, request := range []string{
		"GET /", "GET /v1/status", "GET /metrics", "GET /healthz", "POST /v1/messages", "GET /style.css/../v1/status",
	} {
		if got := status(t, browser, base, request, "Authorization: Bearer wrong"); got != http.StatusUnauthorized {
			t.Errorf("%s: %d", request, got)
		}
	}
	if got := status(t, browser, base, "GET /v1/status", "Authorization: Bearer "+token); got != http.StatusTeapot {
		t.Errorf("with the token: %d", got)
	}
	for _, c := range []struct {
		typed string
		want  int
	}{{"wrong", http.StatusUnauthorized}, {" " + token + " ", http.StatusOK}} {
		response, err := browser.PostForm(base+"/login", url.Values{"token": {c.typed}})
		if err != nil || response.Body.Close() != nil || response.StatusCode != c.want {
			t.Errorf("typing %q: %v, %v", c.typed, response, err)
		}
	}
}

func TestOffLoopbackTheSettingsNeedAToken(t *testing.T) {
	valid := func(listen, token string) bool { return (&config.Web{Listen: listen, Token: token}).Validate() == nil }
	if valid(":8080", "") || valid(":8080", "short") || !valid(":8080", token) || !valid("127.0.0.1:8080", "") {
		t.Error("the wrong settings were refused")
	}
}
