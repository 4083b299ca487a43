package stompd

import (
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"fmt"
	"net"

	"github.com/jims-mesh/jims/internal/base/textfile"
	"github.com/jims-mesh/jims/internal/config"
)

// Access says who may connect through a listener. The zero value admits everyone, which suits the unix socket,
// whose permissions do the choosing.
type Access struct {
	restricted bool
	digest     [sha256.Size]byte
}

func digestOf(login, password string) [sha256.Size]byte {
	return sha256.Sum256([]byte(login + "\x00" + password))
}

func (a Access) admits(login, password string) bool {
	given := digestOf(login, password)
	return !a.restricted || subtle.ConstantTimeCompare(given[:], a.digest[:]) == 1
}

// Check reports what is wrong with the files that the settings for TCP name.
func Check(settings config.STOMP) error {
	if settings.Listen == "" {
		return nil
	}
	_, _, err := readSecrets(settings)
	return err
}

func readSecrets(settings config.STOMP) (access Access, secure *tls.Config, err error) {
	if err := settings.Validate(); err != nil {
		return access, nil, fmt.Errorf("stomp.%w", err)
	}
	if settings.Login != "" {
		password, err := textfile.ReadSecret(settings.PasswordFile)
		if err != nil {
			return access, nil, fmt.Errorf("stomp.password_file: %w", err)
		}
		access = Access{restricted: true, digest: digestOf(settings.Login, password)}
	}
	if settings.TLSCert != "" {
		certificate, err := tls.LoadX509KeyPair(settings.TLSCert, settings.TLSKey)
		if err != nil {
			return access, nil, fmt.Errorf("stomp.tls_cert and stomp.tls_key: %w", err)
		}
		secure = &tls.Config{Certificates: []tls.Certificate{certificate}}
	}
	return access, secure, nil
}

// ListenTCP opens the listener that stomp.listen asks for.
func ListenTCP(settings config.STOMP) (net.Listener, Access, error) {
	access, secure, err := readSecrets(settings)
	if err != nil {
		return nil, access, err
	}
	listener, err := net.Listen("tcp", settings.Listen)
	if err != nil {
		return nil, access, fmt.Errorf("stomp.listen: %w", err)
	}
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	return listener, access, nil
}
