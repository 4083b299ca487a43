package topic

// PingQueue is a queue on every node whose messages are receipted and then thrown away.
const PingQueue = "jims.ping"
