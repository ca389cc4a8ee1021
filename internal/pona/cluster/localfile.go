package cluster

import (
	"crypto/sha256"
	"errors"
	"io"
	"os"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// File is one that every PONA has a copy of, and that is only ever replaced whole, by a rename.
type File struct {
	Name, Path string
	// Install checks a file in Path's directory, and moves it to Path.
	Install func(downloaded string) error
}

// edition is one content of a file. The stamp of its version is when that was written.
type edition struct {
	Version Version `json:"version"`
	Size    int64   `json:"size"`
	Digest  []byte  `json:"digest"`
}

func (e edition) sameContent(other edition) bool { return string(e.Digest) == string(other.Digest) }

var editionFormat = statefile.Format[edition]{Name: "shared file", Version: 1}

// localFile tells a change made here from a copy that was installed, also across a restart.
type localFile struct {
	File
	edition edition
	seen    os.FileInfo // nil if there is no file
}

func newLocalFile(f File) *localFile {
	known, _ := editionFormat.Read(f.Path + ".shared") // without it, the file's time decides
	return &localFile{File: f, edition: known}
}

func (f *localFile) adopt(e edition) {
	f.edition = e
	_ = editionFormat.Write(f.Path+".shared", e) // as above
}

func (f *localFile) unchanged(now os.FileInfo) bool {
	return os.SameFile(f.seen, now) && f.seen.ModTime().Equal(now.ModTime()) && f.seen.Size() == now.Size()
}

// scan brings the edition up to date.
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
	if f.seen = nil; info.Size() == 0 {
		return nil
	}
	digest := sha256.New()
	size, err := io.Copy(digest, file)
	if err != nil {
		return err
	}
	if found := (edition{Size: size, Digest: digest.Sum(nil)}); !found.sameContent(f.edition) {
		// A change is later than what it changed, whatever this machine's clock says.
		found.Version = Version{Stamp: max(info.ModTime().UnixNano(), f.edition.Version.Stamp+1), Node: node}
		f.adopt(found)
	}
	f.seen = info
	return nil
}
