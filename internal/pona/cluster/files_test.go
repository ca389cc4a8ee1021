package cluster

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestFiles(t *testing.T) {
	t.Parallel()
	servers := threeServers(t)
	a, b := newPONA(t, 1, servers).withFile(), newPONA(t, 2, servers).withFile().join()
	large := strings.Repeat("seven b", pieceSize/3)
	writeFile(t, a.path, large)
	a.join()
	b.awaitFile(large)

	// On a machine whose clock is behind.
	writeFile(t, b.path+".old", "second")
	testenv.Check(t, os.Chtimes(b.path+".old", time.Time{}, time.Now().Add(-time.Hour)))
	testenv.Check(t, os.Rename(b.path+".old", b.path))
	a.awaitFile("second")
	js := inspect(t, servers[0])
	a.await("the old version is gone", func() bool {
		return streamState(t, js, "OBJ_"+a.bucketName()+"-"+a.files.all[0].alias).Bytes < 4096
	})

	a.leave()
	b.leave()
	writeFile(t, b.path, "third")
	testenv.Check(t, os.Chtimes(b.path, time.Time{}, time.Now().Add(-time.Millisecond)))
	writeFile(t, a.path, "fourth, while stopped")
	testenv.Check(t, os.Chtimes(a.path, time.Time{}, time.Now()))
	b.join()
	a.join()
	b.awaitFile("fourth, while stopped")

	testenv.Check(t, os.Remove(a.path))
	a.awaitFile("fourth, while stopped")
}

func TestFilesAfterAWipe(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a, b := newPONA(t, 1, servers).withFile(), newPONA(t, 2, servers).withFile().join()
	writeFile(t, a.path, "places")
	a.join()
	b.awaitFile("places")
	a.leave()
	servers[0].wipe()
	servers[0].start()
	newPONA(t, 3, servers).withFile().join().awaitFile("places")

	testenv.Check(t, inspect(t, servers[0]).DeleteObjectStore(t.Context(), a.bucketName()+"-"+a.files.all[0].alias))
	newPONA(t, 4, servers).withFile().join().awaitFile("places")

	full := newPONA(t, 5, servers).withFile()
	full.refuse = errors.New("the disk is full")
	full.join().awaitAlarm("places may differ from the other PONAs': the disk is full")
}
