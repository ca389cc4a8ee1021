package audio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
)

const (
	wavHeaderSize = 44
	// maxDataBytes is what the header's 32-bit lengths can describe: 74 hours.
	maxDataBytes = math.MaxUint32 - wavHeaderSize
	// A recording of an emergency call is for its owner only.
	recordingMode = 0o600
)

// A Recorder writes a WAV file that is valid after every Write, so that a killed
// process leaves something playable. It is not safe for concurrent use.
type Recorder struct {
	file      *os.File
	dataBytes int64
}

// CreateWAV creates or replaces a file, with mode 0600. It must be seekable.
func CreateWAV(path string) (*Recorder, error) {
	// Opening a FIFO for writing only would block until it had a reader.
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, recordingMode)
	if err != nil {
		return nil, err
	}
	// A replaced file would keep its old mode. Devices must keep theirs, and a
	// file system without modes is no reason to go without the recording.
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		_ = file.Chmod(recordingMode)
	}
	recorder := &Recorder{file: file}
	if err := recorder.writeHeader(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return recorder, nil
}

// Write appends samples. After an error the file still holds the earlier ones.
func (r *Recorder) Write(samples []int16) error {
	raw := encodeS16LE(samples)
	if r.dataBytes+int64(len(raw)) > maxDataBytes {
		return fmt.Errorf("%s: the recording has reached the 4 GiB that a WAV file can hold", r.file.Name())
	}
	// The samples go first, so that the header never promises more than is there.
	if _, err := r.file.WriteAt(raw, wavHeaderSize+r.dataBytes); err != nil {
		return err
	}
	r.dataBytes += int64(len(raw))
	return r.writeHeader()
}

// Close closes the file.
func (r *Recorder) Close() error {
	return r.file.Close()
}

func (r *Recorder) writeHeader() error {
	order := binary.LittleEndian
	header := order.AppendUint32([]byte("RIFF"), uint32(wavHeaderSize-chunkHeaderSize+r.dataBytes))
	header = order.AppendUint32(append(header, "WAVEfmt "...), plainFormatSize)
	header = order.AppendUint16(header, tagPCM)
	header = order.AppendUint16(header, 1) // channels
	header = order.AppendUint32(header, sampleRate)
	header = order.AppendUint32(header, sampleRate*bytesPerSample)
	header = order.AppendUint16(header, bytesPerSample)
	header = order.AppendUint16(header, 8*bytesPerSample)
	header = order.AppendUint32(append(header, "data"...), uint32(r.dataBytes))
	_, err := r.file.WriteAt(header, 0)
	return err
}

// WriteWAV writes a whole file, as [CreateWAV] does.
func WriteWAV(path string, samples []int16) error {
	recorder, err := CreateWAV(path)
	if err != nil {
		return err
	}
	return errors.Join(recorder.Write(samples), recorder.Close())
}
