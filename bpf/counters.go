package bpf

// Counter is the number of frames with one outcome since the maps were created.
type Counter struct {
	Name   string
	Frames uint64
}

var outcomes = [...]Counter{
	datapathOutcomePUSHED:            {Name: "pushed_tc"},
	datapathOutcomePOPPED:            {Name: "popped_tc"},
	datapathOutcomeOFFERED:           {Name: "offered"},
	datapathOutcomeDELIVERED:         {Name: "delivered"},
	datapathOutcomePUSHED_BY_XDP:     {Name: "pushed_xdp"},
	datapathOutcomePOPPED_BY_XDP:     {Name: "popped_xdp"},
	datapathOutcomeHANDED_TO_TC:      {Name: "handed_to_tc"},
	datapathOutcomeDROP_TRUNCATED:    {Name: "drop_truncated"},
	datapathOutcomeDROP_OVERSIZED:    {Name: "drop_oversized"},
	datapathOutcomeDROP_VERSION:      {Name: "drop_version"},
	datapathOutcomeDROP_KIND:         {Name: "drop_kind"},
	datapathOutcomeDROP_UNKNOWN_PORT: {Name: "drop_unknown_port"},
	datapathOutcomeDROP_DESTINATION:  {Name: "drop_destination"},
	datapathOutcomeDROP_SOURCE:       {Name: "drop_source"},
	datapathOutcomeDROP_UPSTREAM:     {Name: "drop_upstream"},
	datapathOutcomeDROP_NO_WAY_UP:    {Name: "drop_no_way_up"},
	datapathOutcomeDROP_CHAIN_FULL:   {Name: "drop_chain_full"},
	datapathOutcomeDROP_CHAIN_LENGTH: {Name: "drop_chain_length"},
	datapathOutcomeDROP_OTHER_NODE:   {Name: "drop_other_node"},
	datapathOutcomeDROP_KEY_NUMBER:   {Name: "drop_key_number"},
	datapathOutcomeDROP_TAG:          {Name: "drop_tag"},
	datapathOutcomeDROP_NO_EXIT:      {Name: "drop_no_exit"},
	datapathOutcomeDROP_DAEMON_BUSY:  {Name: "drop_daemon_busy"},
	datapathOutcomeDROP_NO_MEMORY:    {Name: "drop_no_memory"},

	datapathOutcomeDROP_SOURCE_BUDGET:    {Name: "drop_source_budget"},
	datapathOutcomeDROP_PORT_BUDGET:      {Name: "drop_port_budget"},
	datapathOutcomeDROP_CALL_BUDGET:      {Name: "drop_call_budget"},
	datapathOutcomeDROP_NEIGHBOUR_BUDGET: {Name: "drop_neighbour_budget"},

	datapathOutcomeDROP_CONFINED:       {Name: "drop_confined"},
	datapathOutcomeDROP_STATION_BUDGET: {Name: "drop_station_budget"},
}

// Counters reads every counter.
func (d *Datapath) Counters() ([]Counter, error) {
	counters := outcomes
	for outcome := range counters {
		var err error
		counters[outcome].Frames, err = d.count(datapathOutcome(outcome))
		if err != nil {
			return nil, err
		}
	}
	return counters[:], nil
}

// Pushed returns how many up frames have been forwarded, or 0 if the counters cannot be read.
func (d *Datapath) Pushed() uint64 {
	byTC, _ := d.count(datapathOutcomePUSHED)
	byXDP, _ := d.count(datapathOutcomePUSHED_BY_XDP)
	return byTC + byXDP
}

func (d *Datapath) count(outcome datapathOutcome) (frames uint64, err error) {
	var perCPU []uint64
	err = d.objects.Counters.Lookup(uint32(outcome), &perCPU)
	for _, n := range perCPU {
		frames += n
	}
	return frames, err
}
