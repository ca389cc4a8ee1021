package cluster

import (
	"crypto/sha256"
	"errors"
	"io"
	"os"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// File is a file of which every PONA has a copy. It must only ever be replaced whole, by a rename.
type File struct {
	Name, Path string
	// Install validates a downloaded file, which is in Path's directory, and moves it to Path.
	Install func(downloaded string) error
}

// fileVersion identifies one content of a file. The Stamp of its Version is the time when that content was written.
type fileVersion struct {
	Version Version `json:"version"`
	Size    int64   `json:"size"`
	Digest  []byte  `json:"digest"`
}

func (e fileVersion) sameContent(other fileVersion) bool {
	return string(e.Digest) == string(other.Digest)
}

var fileVersionFormat = statefile.Format[fileVersion]{Name: "shared file", Version: 1}

// localFile is this PONA's copy of a shared file. It records the copy's version in a ".shared" file
// beside it, to tell a local change from an installed download, also after a restart.
type localFile struct {
	File
	current fileVersion
	seen    os.FileInfo // nil if there is no file
}

func newLocalFile(f File) *localFile {
	known, _ := fileVersionFormat.Read(f.Path + ".shared") // Without the record, the file's modification time decides.
	return &localFile{File: f, current: known}
}

func (f *localFile) adopt(e fileVersion) {
	f.current = e
	_ = fileVersionFormat.Write(f.Path+".shared", e) // Without the record, the file's modification time decides.
}

func (f *localFile) unchanged(now os.FileInfo) bool {
	return os.SameFile(f.seen, now) && f.seen.ModTime().Equal(now.ModTime()) && f.seen.Size() == now.Size()
}

// scan gives the file a new version if its content has changed.
func (f *localFile) scan(node chain.MAC) error {
	file, err := os.Open(f.Path)
	if errors.Is(err, os.ErrNotExist) {
		f.seen = nil
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || f.unchanged(info) {
		return err
	}
	f.seen = nil
	if info.Size() == 0 {
		return nil
	}
	digest := sha256.New()
	size, err := io.Copy(digest, file)
	if err != nil {
		return err
	}
	if found := (fileVersion{Size: size, Digest: digest.Sum(nil)}); !found.sameContent(f.current) {
		// The new version must be later than the one that it replaces, even if this machine's clock is behind.
		found.Version = Version{Stamp: max(info.ModTime().UnixNano(), f.current.Version.Stamp+1), Node: node}
		f.adopt(found)
	}
	f.seen = info
	return nil
}
