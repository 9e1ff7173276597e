package subscriber

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// schemaVersion is the version of shaping_inputs.json that is known.
const schemaVersion = "1"

// inputCircuit is a circuit of shaping_inputs.json, which LibreQoS 2 and later
// compile from a billing system.
type inputCircuit struct {
	ID          scalar `json:"circuit_id"`
	Name        scalar `json:"circuit_name"`
	Parent      scalar `json:"effective_parent_node_name"`
	ParentID    scalar `json:"effective_parent_node_id"`
	Resolution  scalar `json:"resolution_source"`
	DownloadMin scalar `json:"download_min_mbps"`
	UploadMin   scalar `json:"upload_min_mbps"`
	DownloadMax scalar `json:"download_max_mbps"`
	UploadMax   scalar `json:"upload_max_mbps"`
	SQM         scalar `json:"sqm_override"`

	Devices []inputDevice `json:"devices"`
}

type inputDevice struct {
	Name scalar      `json:"device_name"`
	MAC  scalar      `json:"mac"`
	IPv4 addressList `json:"ipv4"`
	IPv6 addressList `json:"ipv6"`
}

// inputKeys name the columns as that file does.
var inputKeys = [columnCount]string{
	circuitID: "circuit_id", circuitName: "circuit_name", deviceName: "device_name", mac: "mac",
	parentNode: "effective_parent_node_name", parentNodeID: "effective_parent_node_id", ipv4: "ipv4", ipv6: "ipv6",
	downloadMin: "download_min_mbps", uploadMin: "upload_min_mbps", downloadMax: "download_max_mbps", uploadMax: "upload_max_mbps",
	sqm: "sqm_override",
}

// scalar is a JSON string or number as a cell would hold it. null is an empty cell.
type scalar string

func (s *scalar) UnmarshalJSON(raw []byte) error {
	text := string(raw)
	switch {
	case raw[0] == '{' || raw[0] == '[':
		return fmt.Errorf("%.40q stands where a text or a number belongs", text)
	case text == "null":
		text = ""
	case raw[0] == '"' && !strings.Contains(text, `\`):
		text = text[1 : len(text)-1]
	case raw[0] == '"':
		if err := json.Unmarshal(raw, &text); err != nil {
			return err
		}
	}
	*s = scalar(trim(text))
	return nil
}

// addressList is a JSON list of addresses, or one text of them, as a cell would hold it.
type addressList scalar

func (l *addressList) UnmarshalJSON(raw []byte) error {
	if raw[0] != '[' {
		return (*scalar)(l).UnmarshalJSON(raw)
	}
	var items []string
	if json.Unmarshal(raw, &items) != nil {
		return fmt.Errorf("%.40q is not a list of addresses; write each in quotes", raw)
	}
	*l = addressList(strings.Join(items, ","))
	return nil
}

// readShapingInputs gives d a row for each device of a shaping_inputs.json.
func readShapingInputs(d *devices) error {
	f, err := openJSON(d.file)
	if err != nil {
		return err
	}
	d.pointIsDecimal = true
	d.expect(strings.Count(d.text, `"circuit_id"`))
	found := false
	for f.token(); f.tokens.More(); {
		key, offset := f.key()
		switch key, value := fold(key), f.token(); {
		case key == "schemaversion" && strings.TrimSuffix(fmt.Sprint(value), ".0") != schemaVersion:
			d.warnf(f.line(offset), "schema_version is %.20q, and only version %s is known; compare `router check --json` with your billing system", fmt.Sprint(value), schemaVersion)
			f.skip(value)
		case key != "circuits":
			f.skip(value)
		case found:
			return f.errorAt(offset, `the file has "circuits" twice; keep one`)
		case value != json.Delim('['):
			return f.errorAt(offset, "the circuits must be a list; write them in square brackets")
		default:
			found = true
			if err := readInputCircuits(d, f); err != nil {
				return err
			}
		}
	}
	if !found {
		return fmt.Errorf(`%s: this is JSON with no list "circuits"; give ShapedDevices.csv or shaping_inputs.json as the subscribers, and network.json as the topology`, d.path)
	}
	return nil
}

// readInputCircuits reads the list, from after its opening bracket.
func readInputCircuits(d *devices, f *jsonFile) error {
	for f.tokens.More() {
		line := f.line(f.nextValue())
		var c inputCircuit
		err := f.tokens.Decode(&c)
		if wrong := (*json.UnmarshalTypeError)(nil); errors.As(err, &wrong) {
			err = fmt.Errorf("there is a JSON %s for %s; a circuit is an object, with a list of objects for its devices", wrong.Value, cmp.Or(wrong.Field, "a circuit"))
		}
		if err != nil {
			d.skip(line, err)
		} else {
			c.addTo(d, line)
		}
		if err := d.checkSize(line); err != nil {
			return err
		}
	}
	f.token()
	return nil
}

func (c *inputCircuit) addTo(d *devices, line int) {
	// These two have a parent that LibreQoS made up, to spread circuits over its CPUs.
	if c.Resolution == "flat_bucket" || c.Resolution == "runtime_fallback" {
		c.Parent, c.ParentID = "", ""
	}
	r := row{line: line, cell: [columnCount]string{
		circuitID: string(c.ID), circuitName: string(c.Name), parentNode: string(c.Parent), parentNodeID: string(c.ParentID), sqm: string(c.SQM),
		downloadMin: string(c.DownloadMin), uploadMin: string(c.UploadMin), downloadMax: string(c.DownloadMax), uploadMax: string(c.UploadMax),
	}}
	if len(c.Devices) == 0 {
		c.Devices = []inputDevice{{}}
	}
	said := "" // a fault of the circuit's own shows in every device's row
	for _, device := range c.Devices {
		r.cell[deviceName], r.cell[mac], r.cell[ipv4], r.cell[ipv6] = string(device.Name), string(device.MAC), string(device.IPv4), string(device.IPv6)
		if err := d.add(&r); err != nil && err.Error() != said {
			said = err.Error()
			d.skip(line, fmt.Errorf("circuit %.40q: %w", c.ID, err))
		}
	}
}
