package subscriber

import (
	"archive/zip"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/weir-router/weir/internal/text/atomicfile"
	"github.com/weir-router/weir/spec"
)

// The state folder has one zip archive, so that both files are replaced at once and
// damage shows in a checksum. It holds a manifest, and the files as they were read.
const (
	stateFile    = "subscribers.zip"
	stateVersion = 1

	manifestEntry, devicesEntry, topologyEntry = "manifest.json", "subscribers", "topology"
)

type manifest struct {
	Version int       `json:"version"`
	Read    time.Time `json:"read"`
	// The files' absolute paths. The archive stands in for no others.
	Subscribers string `json:"subscribers"`
	Topology    string `json:"topology,omitempty"`
}

// stateFolder is the one that s names, or else the first that systemd made for the service. It may be empty.
func stateFolder(s spec.Router) string {
	service, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":")
	return cmp.Or(s.State, service)
}

func absolute(path string) string {
	if whole, err := filepath.Abs(path); err == nil && path != "" {
		return whole
	}
	return path
}

func saveState(folder string, in inputs, read time.Time) error {
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	about, err := json.Marshal(manifest{stateVersion, read, absolute(in.devices.path), absolute(in.topology.path)})
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(folder, stateFile), func(to io.Writer) error {
		archive := zip.NewWriter(to)
		put := func(name string, contents []byte) error {
			entry, err := archive.CreateHeader(&zip.FileHeader{Name: name, Method: zip.Store, Modified: read})
			if err == nil {
				_, err = entry.Write(contents)
			}
			return err
		}
		return errors.Join(put(manifestEntry, about), put(devicesEntry, in.devices.raw), put(topologyEntry, in.topology.raw), archive.Close())
	})
}

// loadState returns the copies of the files at two paths, and when those were read.
func loadState(folder, devicesPath, topologyPath string) (in inputs, read time.Time, err error) {
	path := filepath.Join(folder, stateFile)
	archive, err := zip.OpenReader(path)
	if errors.Is(err, fs.ErrNotExist) {
		return in, read, err
	} else if err != nil {
		return in, read, fmt.Errorf("%s: %w", path, err)
	}
	defer func() { _ = archive.Close() }() // it was only read
	get := func(name string) (contents []byte) {
		var entry fs.File
		if err == nil {
			entry, err = archive.Open(name)
		}
		if err == nil {
			contents, err = io.ReadAll(io.LimitReader(entry, maxDevicesSize+1))
		}
		return contents
	}
	var about manifest
	if text := get(manifestEntry); err == nil {
		err = json.Unmarshal(text, &about)
	}
	switch {
	case err != nil:
	case about.Version != stateVersion:
		err = fmt.Errorf("its format is version %d, and this router reads version %d", about.Version, stateVersion)
	case about.Subscribers != absolute(devicesPath) || about.Topology != absolute(topologyPath):
		err = fmt.Errorf("it is a copy of other files, %q and %q", about.Subscribers, about.Topology)
	}
	in = inputs{newInput(devicesPath, get(devicesEntry)), newInput(topologyPath, get(topologyEntry))}
	if err != nil {
		return inputs{}, read, fmt.Errorf("%s: %w", path, err)
	}
	return in, about.Read, nil
}
