// Package web serves a node's page, and guards its HTTP API for use over TCP.
package web

import (
	"crypto/sha256"
	"crypto/subtle"
	"embed"
	"encoding/hex"
	"encoding/json"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

//go:embed static
var files embed.FS

const (
	cookieAge    = 30 * 24 * 60 * 60 // seconds
	maxLoginForm = 4 << 10
	// Nothing inline and nothing from elsewhere may run, so markup that slipped into the page would still be inert.
	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

type site struct {
	token  string
	hosts  []string
	static fs.FS
	api    http.Handler
}

// Handler serves the page and passes the rest to the API, for requests that are entitled.
func Handler(settings config.Web, api http.Handler) http.Handler {
	listening, _, _ := net.SplitHostPort(settings.Listen)
	own, _ := os.Hostname()
	static, _ := fs.Sub(files, "static") // the name is constant
	hosts := append([]string{"localhost", listening, own, own + ".local"}, settings.Hosts...)
	return &site{token: settings.Token, hosts: hosts, static: static, api: api}
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", contentPolicy)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Referrer-Policy", "same-origin")
	path := r.URL.Path
	isScript := strings.HasSuffix(path, ".js") && !strings.HasPrefix(path, "/v1/")
	switch {
	case !s.knowsHost(r):
		const reason = "this node is not known by that host name; use its address, or add the name to web.hosts"
		refuse(w, http.StatusForbidden, reason)
	case crossSite(r):
		refuse(w, http.StatusForbidden, "requests from other sites are refused")
	case path == "/style.css" || path == "/icon.svg":
		http.ServeFileFS(w, r, s.static, path)
	case path == "/login" && r.Method == http.MethodPost:
		s.logIn(w, r)
	case !s.entitled(r):
		s.askForToken(w, r)
	case path == "/" || isScript:
		http.ServeFileFS(w, r, s.static, path)
	default:
		s.api.ServeHTTP(w, r)
	}
}

// refuse answers as the API does, so that scripts meet one form of error.
func refuse(w http.ResponseWriter, status int, reason string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(refusal.Error{Code: refusal.Unauthorised, Reason: reason}) // the client may have left
}

// knowsHost defeats DNS rebinding, in which another site's name is made to point here.
func (s *site) knowsHost(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	if address, err := netip.ParseAddr(host); err == nil {
		if address.IsLoopback() || cameTo(r, address) {
			return true
		}
	}
	return host != "" && slices.ContainsFunc(s.hosts, func(known string) bool { return strings.EqualFold(known, host) })
}

// cameTo reports whether a request's connection was made to a given address of this computer.
func cameTo(r *http.Request, address netip.Addr) bool {
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return local != nil && local.AddrPort().Addr().Unmap().WithZone("") == address.WithZone("")
}

// crossSite lets another site link to the page, and do nothing else. Browsers leave Sec-Fetch-Site out on plain HTTP,
// where Origin and the token's SameSite cookie do its work.
func crossSite(r *http.Request) bool {
	if r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Origin") == "" {
		return false
	}
	site := r.Header.Get("Sec-Fetch-Site")
	if site != "" && site != "same-origin" && site != "none" {
		return true
	}
	origin, err := url.Parse(r.Header.Get("Origin"))
	if err != nil {
		return true
	}
	return origin.String() != "" && origin.Host != r.Host
}

func digest(text string) string {
	sum := sha256.Sum256([]byte("jims web " + text))
	return hex.EncodeToString(sum[:])
}

func (s *site) matches(tokenDigest string) bool {
	return subtle.ConstantTimeCompare([]byte(tokenDigest), []byte(digest(s.token))) == 1
}

// cookieName includes the port, since cookies do not tell two nodes on one computer apart.
func cookieName(r *http.Request) string { return "jims" + (&url.URL{Host: r.Host}).Port() }

func (s *site) entitled(r *http.Request) bool {
	if s.token == "" {
		return true
	}
	bearer, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if ok && s.matches(digest(bearer)) {
		return true
	}
	cookie, err := r.Cookie(cookieName(r))
	return err == nil && s.matches(cookie.Value)
}

func (s *site) logIn(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxLoginForm)
	given := digest(strings.TrimSpace(r.PostFormValue("token")))
	if !s.matches(given) {
		http.Redirect(w, r, "/#wrong", http.StatusSeeOther)
		return
	}
	http.SetCookie(w, &http.Cookie{
		Name:     cookieName(r),
		Value:    given,
		Path:     "/",
		MaxAge:   cookieAge,
		HttpOnly: true,
		SameSite: http.SameSiteStrictMode,
	})
	http.Redirect(w, r, "/", http.StatusSeeOther)
}

func (s *site) askForToken(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("WWW-Authenticate", "Bearer")
	if r.URL.Path != "/" {
		refuse(w, http.StatusUnauthorized, "give this node's web.token, in the header Authorization: Bearer TOKEN")
		return
	}
	form, _ := fs.ReadFile(s.static, "login.html") // it is embedded
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(http.StatusUnauthorized)
	_, _ = w.Write(form)
}
