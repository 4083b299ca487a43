package broker

import (
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
)

// fields is a message as selectors see it. It reads the message only if one looks, and only once.
type fields struct {
	broker     *Broker
	store      *buffer.Store // nil if the message is given
	entry      *buffer.Entry
	message    *message.Message
	properties []message.Property
	read       bool
}

func (b *Broker) fieldsOf(n *mesh.Locked, e *buffer.Entry) *fields {
	return &fields{broker: b, store: n.Store, entry: e}
}

// mayMatch gives a message that cannot be read for now the benefit of the doubt. Delivering it asks again.
func (f *fields) mayMatch(s *selector.Selector) bool {
	if s.String() == "" {
		return true
	}
	if !f.load() {
		return !f.entry.Is(buffer.Gone)
	}
	return s.Matches(f.lookup)
}

// load reports whether the message can be read.
func (f *fields) load() bool {
	if !f.read {
		f.read = true
		if f.message == nil {
			f.message, _ = f.store.Read(f.entry) // the store reports damage
		}
		if f.message != nil {
			_, f.properties, _ = f.broker.open(f.message)
		}
	}
	return f.message != nil
}

func (b *Broker) open(m *message.Message) (message.Cipher, []message.Property, error) {
	cipher, err := b.core.Sealer().Open(&m.Header)
	if err != nil {
		return cipher, nil, err
	}
	properties, err := cipher.OpenProperties(m.Meta)
	return cipher, properties, err
}

func (f *fields) property(name string) (string, bool) {
	for _, property := range f.properties {
		if property.Name == name {
			return property.Value, true
		}
	}
	return "", false
}

func (f *fields) text(name string) selector.Value {
	if value, ok := f.property(name); ok {
		return selector.String(value)
	}
	return selector.Null()
}

func (f *fields) lookup(name string) selector.Value {
	m := f.message
	switch name {
	case "JMSPriority":
		return selector.Int(int64(m.Priority))
	case "JMSTimestamp":
		return selector.Int(m.Timestamp)
	case "JMSMessageID":
		return selector.String(m.ID.String())
	case "JMSDeliveryMode":
		if m.Transient {
			return selector.String("NON_PERSISTENT")
		}
		return selector.String("PERSISTENT")
	case "JMSCorrelationID":
		return f.text("correlation-id")
	case "JMSType":
		return f.text("type")
	}
	value, ok := f.property(name)
	if !ok {
		return selector.Null()
	}
	types, _ := f.property("property-types")
	return selector.Property(name, value, types)
}
