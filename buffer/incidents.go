package buffer

import (
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/format/stored"
)

const incidentsRecord = "incidents"

// restoreIncidents puts what earlier runs had to report back on the health board.
func (s *Store) restoreIncidents() {
	var record stored.Incidents
	_, _ = record.UnmarshalMsg(s.TakeState(incidentsRecord)[""]) // a new store has none
	var earlier []health.Incident
	for _, i := range record.All {
		earlier = append(earlier, health.Incident{
			Code: health.Code(i.Code), Cause: i.Cause, Remedy: i.Remedy, Count: i.Count, At: time.Duration(i.At),
		})
	}
	s.options.Health.Restore(s.Now(), earlier)
}

// saveIncidents makes the report of a loss part of the same commit as the loss, so that no power cut can hide it.
func (s *Store) saveIncidents() {
	all, changed := s.options.Health.TakeUnsaved()
	if !changed {
		return
	}
	var record stored.Incidents
	for _, i := range all {
		record.All = append(record.All, stored.Incident{
			Code: string(i.Code), Cause: i.Cause, Remedy: i.Remedy, Count: i.Count, At: int64(i.At),
		})
	}
	encoded, _ := record.MarshalMsg(nil)
	s.PutState(incidentsRecord, encoded)
}
