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
	maxVideoFile   = 256 << 20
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

// openVideo always returns a usable video. The error says which file or setting it had to leave out.
func openVideo(play, record string, perSecond float64, log *slog.Logger) (v *video, unusable error) {
	if !(perSecond >= 1 && perSecond <= 120) {
		perSecond, unusable = usualFrameRate, errors.New("--frame-rate must be from 1 to 120")
	}
	v = &video{log: log, interval: time.Duration(float64(time.Second) / perSecond)}
	if play != "" {
		if pictures, profile, err := readVideoFile(play); err != nil {
			unusable = errors.Join(unusable, fmt.Errorf("--video %s: %w", play, err))
		} else {
			v.pictures, v.profile = pictures, profile
		}
	}
	if sameFile(play, record) {
		return v, errors.Join(unusable, fmt.Errorf("--record-video would overwrite %s, which is to be played", play))
	} else if record != "" {
		var err error
		v.record, err = os.Create(record)
		if err != nil {
			log.Error("calling without recording the video", "error", err)
		}
		v.profile = cmp.Or(v.profile, anyVideo)
	}
	return v, unusable
}

func readVideoFile(path string) (pictures [][]byte, profile string, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxVideoFile+1))
	if err != nil {
		return nil, "", err
	} else if len(data) > maxVideoFile {
		return nil, "", fmt.Errorf("larger than %d MiB", maxVideoFile>>20)
	}
	return codec.Pictures(data)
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

func (v *video) recordUnits(units []byte) {
	if v.record == nil {
		return
	}
	if _, err := v.record.Write(units); err != nil {
		v.log.Error("the video is no longer recorded", "error", err, "close", v.close())
	}
}

func (v *video) close() (err error) {
	if v.record != nil {
		err = v.record.Close()
		v.record = nil
	}
	return err
}
