package daemontest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Secure returns the settings for a TLS listener on loopback that needs a login, and what makes a client trust it.
func Secure(t testing.TB, login, password string) (settings []string, client *tls.Config) {
	t.Helper()
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	certificate, certificateErr := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	both := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})
	both = append(both, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	pemFile := filepath.Join(t.TempDir(), "pem")
	passwordFile := filepath.Join(t.TempDir(), "password")
	pemErr := os.WriteFile(pemFile, both, 0o600)
	passwordErr := os.WriteFile(passwordFile, []byte(password+"\r\n"), 0o600)
	if err := errors.Join(certificateErr, keyErr, pemErr, passwordErr); err != nil {
		t.Fatal(err)
	}
	client = &tls.Config{RootCAs: x509.NewCertPool()}
	client.RootCAs.AppendCertsFromPEM(both)
	settings = []string{
		"stomp.listen=127.0.0.1:0",
		"stomp.login=" + login,
		"stomp.password_file=" + passwordFile,
		"stomp.tls_cert=" + pemFile,
		"stomp.tls_key=" + pemFile,
	}
	return settings, client
}
