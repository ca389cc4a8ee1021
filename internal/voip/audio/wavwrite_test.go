package audio

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func TestRecordingIsValidAfterEveryWrite(t *testing.T) {
	path := filepath.Join(t.TempDir(), "call.wav")
	recorder, err := CreateWAV(path)
	if err != nil {
		t.Fatal(err)
	}
	random := rand.New(rand.NewPCG(5, 6))
	var written []int16
	for _, count := range []int{0, 1, 160, 999} {
		for range count {
			written = append(written, int16(random.Uint32()))
		}
		if err := recorder.Write(written[len(written)-count:]); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadWAV(path); err != nil || !slices.Equal(got, written) {
			t.Errorf("read %d samples, %v; want the %d written", len(got), err, len(written))
		}
		// sox writes the same plain header, so its copy must be identical.
		copyPath := filepath.Join(t.TempDir(), "copy.wav")
		sox(t, path, copyPath)
		if !bytes.Equal(readFile(t, path), readFile(t, copyPath)) {
			t.Errorf("after %d samples, the file differs from sox's copy", len(written))
		}
	}
	if err := recorder.Close(); err != nil {
		t.Fatal(err)
	}
	wantError(t, recorder.Write(written), path, "closed")
}

func TestWriteWAVReplacesAndKeepsPrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "call.wav")
	if err := os.WriteFile(path, make([]byte, 9999), 0o644); err != nil {
		t.Fatal(err)
	}
	if err := WriteWAV(path, Tone(440, 20*time.Millisecond)); err != nil {
		t.Fatal(err)
	}
	info, err := os.Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	if info.Size() != 44+320 || info.Mode() != 0o600 {
		t.Errorf("size %d, mode %v; want 364, 0600", info.Size(), info.Mode())
	}
}

func TestRecorderErrorsNameTheFile(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing", "call.wav")
	wantError(t, WriteWAV(missing, nil), missing, "no such file")

	path := filepath.Join(t.TempDir(), "long.wav")
	recorder, err := CreateWAV(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = recorder.Close() }()
	recorder.dataBytes = maxDataBytes - 1
	wantError(t, recorder.Write([]int16{0}), path, "4 GiB")
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}
