package cli

import (
	"bufio"
	"encoding/json"
	"log/slog"
	"os"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestAStalledLogDoesNotBlockAndCountsDroppedLines(t *testing.T) {
	const written = 10_000 // This is far more than a pipe holds.
	r, w, err := os.Pipe()
	testenv.Check(t, err)
	defer r.Close()
	defer w.Close()
	log := newLog(w, slog.LevelInfo, true)
	for range written {
		log.Info("before")
	}

	read := 0
	for lines := bufio.NewScanner(r); lines.Scan(); {
		var line struct {
			Msg     string
			Dropped int `json:"lines_dropped"`
		}
		testenv.Check(t, json.Unmarshal(lines.Bytes(), &line))
		if line.Dropped > 0 {
			if read+line.Dropped != written+1 {
				t.Errorf("%d lines were read and %d dropped, of %d", read, line.Dropped, written+1)
			}
			return
		}
		read++
		if read == 200 { // By then the pipe has some free pages.
			log.Info("after")
		}
	}
	t.Error("no warning came")
}
