package soscmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/terminal"
)

const (
	usualFrameRate = 25
	maxFilm        = 256 << 20
	// anyVideo is Constrained Baseline at level 3.1, which every peer can send (RFC 7742 §6.2).
	anyVideo = "42e01f"
)

// video plays one H.264 file, and records another.
type video struct {
	log      *slog.Logger
	pictures [][]byte
	profile  string // empty for a call without video
	interval time.Duration
	record   *os.File
	stop     context.CancelFunc // while it plays
}

// openVideo goes on without what it cannot use, and returns why.
func openVideo(play, record string, perSecond float64, log *slog.Logger) (v *video, mistake error) {
	if !(perSecond >= 1 && perSecond <= 120) {
		perSecond, mistake = usualFrameRate, errors.New("--frame-rate must be from 1 to 120")
	}
	v = &video{log: log, interval: time.Duration(float64(time.Second) / perSecond)}
	if play != "" {
		if pictures, profile, err := readFilm(play); err != nil {
			mistake = errors.Join(mistake, fmt.Errorf("--video %s: %w", play, err))
		} else {
			v.pictures, v.profile = pictures, profile
		}
	}
	if sameFile(play, record) {
		return v, errors.Join(mistake, fmt.Errorf("--record-video would overwrite %s, which is to be played", play))
	} else if record != "" {
		var err error
		if v.record, err = os.Create(record); err != nil {
			log.Error("calling without recording the video", "error", err)
		}
		v.profile = cmp.Or(v.profile, anyVideo)
	}
	return v, mistake
}

func readFilm(path string) (pictures [][]byte, profile string, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, "", err
	}
	defer file.Close()
	film, err := io.ReadAll(io.LimitReader(file, maxFilm+1))
	if err != nil {
		return nil, "", err
	} else if len(film) > maxFilm {
		return nil, "", fmt.Errorf("larger than %d MiB", maxFilm>>20)
	}
	return codec.Pictures(film)
}

// follow plays the file from its start whenever video comes on.
func (v *video) follow(t *terminal.Terminal, on bool) {
	if v.stop != nil && !on {
		v.stop()
		v.stop = nil
	}
	if v.stop != nil || !on {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	v.stop = stop
	go func() {
		start := time.Now()
		for i, picture := range v.pictures {
			at := time.Duration(i) * v.interval
			select {
			case <-time.After(time.Until(start.Add(at))):
				t.SendVideo(picture, at)
			case <-ctx.Done():
				return
			}
		}
	}()
}

func (v *video) see(units []byte) {
	if v.record == nil {
		return
	}
	if _, err := v.record.Write(units); err != nil {
		v.log.Error("the video is no longer recorded", "error", err, "close", v.close())
	}
}

func (v *video) close() (err error) {
	if v.record != nil {
		err, v.record = v.record.Close(), nil
	}
	return err
}
