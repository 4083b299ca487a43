package routing

import "time"

// Control messages go to everyone, so they get wherever a message can if they live as long.

// shortestAnnouncement is the least time for which an announcement lives.
const shortestAnnouncement = 30 * 24 * time.Hour

// AnnouncementTTL returns the life of an announcement, in a network whose messages have a TTL. It is renewed half way,
// so each has as long as a message to arrive before the last one expires.
func AnnouncementTTL(messageTTL time.Duration) time.Duration {
	return max(shortestAnnouncement, 2*messageTTL)
}

// ReceiptDeadline returns when the receipt for a message may expire. It has as long for the way back as the message had
// for the way here, even if the message came at the last moment.
func ReceiptDeadline(arrived, deadline, ttl time.Duration) time.Duration {
	return max(deadline, arrived+ttl)
}
