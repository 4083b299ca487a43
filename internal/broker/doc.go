// Package broker gives local programs the JMS model over a node's buffer: topics, queues, durable subscriptions,
// acknowledgement and transactions. It knows no wire protocol.
//
// A message is stored once. Each queue or durable subscription that is owed it has a hold in its entry, and each
// plain subscription a pin; either keeps it from eviction.
//
// A rule belongs here if every protocol for programs shares it.
package broker
