package config

// minToken keeps a token from being guessed.
const minToken = 12

// Web is the [web] section.
type Web struct {
	// Serve the page, the HTTP API and the metrics on this TCP address. Unless it is a loopback address, such as
	// 127.0.0.1, web.token must be set.
	Listen string `key:"listen" is:"address"`
	// The password that browsers and scripts must give to use that address: at least 12 characters.
	Token string `key:"token" is:"secret"`
	// Host names by which the page is reached, besides localhost and this computer's own name and addresses.
	Hosts []string `key:"hosts"`
}

// Validate checks the settings that depend on each other.
func (w *Web) Validate() error {
	switch {
	case w.Token != "" && len(w.Token) < minToken:
		return blame("token", "it is shorter than %d characters; a line from jims keygen makes a good one", minToken)
	case w.Listen != "" && w.Token == "" && !isLoopback(w.Listen):
		return blame("listen", "other computers can reach %s, so set web.token, or listen on 127.0.0.1", w.Listen)
	}
	return nil
}
