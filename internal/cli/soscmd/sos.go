// Package soscmd is the sos command, which makes emergency calls and runs the gateway for SIP phones. It holds the
// flags, the screen and the sound. It is a package so that the lab can run it too. One goroutine owns a call's
// session. The microphone, the video file, the Wi-Fi search and the --on-alert command each have their own.
package soscmd

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

const description = `Make an emergency call from a device that has only a link: no account, no IP address.

Examples:

	sos call 112
	sos call fire --interface eth0 --language de
	sos call test
	sos message 112 'cannot talk'
	sos scan
	sos listen --auto-answer
	sos alerts
	sos gateway`

type grammar struct {
	cli.Flags
	Call     call     `cmd:"" help:"Call for help, then wait for a callback. Exit 0 if the call was answered."`
	Message  message  `cmd:"" help:"Send a text instead of calling, then wait for replies. Exit 0 if it was delivered."`
	Report   report   `cmd:"" help:"Send a sensor's alarm, with no voice. Exit 0 if it was delivered."`
	Scan     scan     `cmd:"" help:"List the Wi-Fi networks in reach that offer emergency service."`
	Listen   listen   `cmd:"" help:"Wait for public alerts, and for the callbacks and texts that follow earlier calls."`
	Alerts   alerts   `cmd:"" help:"Show the public alerts that are active here. Exit 1 if none is heard."`
	Services services `cmd:"" help:"Show the emergency numbers and services of the network that this device is on."`

	Gateway gatewayCommands `cmd:"" help:"Take emergency calls from ordinary SIP phones. For its flags, see: sos gateway run --help"`
}

// Main runs the command and returns its exit status.
func Main(args []string) int { return cli.Main("sos", description, new(grammar), args) }

// networkFlags say where to look for the emsvc network.
type networkFlags struct {
	Interface []string     `placeholder:"IF" help:"Use this interface; may be repeated. By default, all."`
	SiteKey   *sitekey.Key `placeholder:"HEX" help:"Use only the site with this key, which its PONA's status shows."`
	Ethertype uint16       `default:"0x88B5" help:"The site's Ethertype."`
}

func (n networkFlags) check(env *cli.Env) error {
	if err := ether.CheckType(n.Ethertype); err != nil {
		return config.Mistake(fmt.Errorf("--ethertype: %w", err))
	}
	return n.checkInterfaces(env)
}

func (n networkFlags) config(env *cli.Env) terminal.Config {
	return terminal.Config{Interfaces: n.Interface, SiteKey: (*[32]byte)(n.SiteKey), Ethertype: n.Ethertype, Log: env.Log}
}

// sessionFlags are the flags of every command that can take a callback.
type sessionFlags struct {
	networkFlags
	gpsdFlags
	alertFlags
	StateDir    string  `placeholder:"DIR" env:"SOS_STATE_DIR" help:"Save connections, for callbacks, in this directory. By default /var/lib/sos, or ~/.local/state/sos unless root."`
	Play        string  `placeholder:"F.wav" help:"Send this file instead of the microphone's audio. It starts again each time a call is answered."`
	Record      string  `placeholder:"F.wav" help:"Write the received audio to this file instead of the speaker."`
	Video       string  `placeholder:"F.h264" help:"Send this video, which is raw H.264."`
	FrameRate   float64 `default:"25" help:"The video's frames a second."`
	RecordVideo string  `placeholder:"F.h264" help:"Write the other side's video to this file."`
	AutoAnswer  bool    `help:"Answer a callback without waiting for Enter."`
}

// open starts a session. It refuses a file that it cannot use, except in an emergency, when it goes on without the
// file.
func (s sessionFlags) open(env *cli.Env, languages []string, emergency bool) (*session, error) {
	cli.UseOneThread()
	if err := s.check(env); err != nil {
		return nil, err
	}
	video, videoErr := openVideo(s.Video, s.RecordVideo, s.FrameRate, env.Log)
	sound, soundErr := openSound(s.Play, s.Record, env.Log)
	if unusable := errors.Join(videoErr, soundErr); unusable != nil && !emergency {
		return nil, errors.Join(config.Mistake(unusable), sound.close(), video.close())
	} else if unusable != nil {
		env.Log.Warn("calling without the options that cannot be used", "error", unusable)
	}
	c := s.config(env)
	c.StateDir = cmp.Or(s.StateDir, defaultStateDir())
	c.GPSD = s.gpsdAddress(env)
	c.Video, c.Languages = video.profile, languages
	t, err := terminal.Open(c)
	if err != nil {
		return nil, errors.Join(err, sound.close(), video.close())
	}
	opened := &session{env: env, terminal: t, sound: sound, video: video, screen: screen{env: env, autoAnswer: s.AutoAnswer, wantsVideo: video.profile != ""}}
	opened.alertHook = startAlertHook(env, s.OnAlert)
	opened.keys, opened.isKeyboard, opened.restoreKeyboard = cli.Keys()
	return opened, nil
}

// checkInterfaces warns of each named interface that is missing or down. It fails only if none of them exists.
func (n networkFlags) checkInterfaces(env *cli.Env) error {
	var missing []string
	for _, name := range n.Interface {
		if i, err := net.InterfaceByName(name); err != nil {
			missing = append(missing, name)
		} else if i.Flags&net.FlagUp == 0 {
			env.Log.Warn(fmt.Sprintf("%s is down: try `ip link set %[1]s up`", name))
		}
	}
	if len(missing) == 0 {
		return nil
	}
	err := fmt.Errorf("there is no interface %s; leave out --interface to use all", strings.Join(missing, " or "))
	if len(missing) == len(n.Interface) {
		return config.Mistake(err)
	}
	env.Log.Warn(err.Error())
	return nil
}

func defaultStateDir() string {
	if os.Geteuid() == 0 {
		return "/var/lib/sos"
	}
	home, _ := os.UserHomeDir() // without one, the directory is relative
	return filepath.Join(cmp.Or(os.Getenv("XDG_STATE_HOME"), filepath.Join(home, ".local", "state")), "sos")
}

// caller is the flags of a call or a message: what to dial, and what the caller knows.
type caller struct {
	Dial string `arg:"" name:"number-or-service" help:"Any country's emergency number, a service, or test."`
	sessionFlags
	joinFlags
	Timeout   time.Duration `default:"30s" help:"Give up if no network has accepted the call within this time; 0s for never."`
	Number    string        `placeholder:"+E164" help:"Your telephone number."`
	Latitude  *float64      `placeholder:"DEGREES" help:"Where you are, if you know."`
	Longitude *float64      `placeholder:"DEGREES" help:"Likewise."`
	Altitude  *float64      `placeholder:"METRES" help:"Likewise."`
	Radius    float64       `placeholder:"METRES" help:"The uncertainty of that position."`
}

type call struct {
	caller
	Duration     time.Duration  `placeholder:"TIME" help:"Hang up this long after an answer, as in 5s. By default, at Ctrl-C."`
	CallbackWait *time.Duration `placeholder:"TIME" help:"Wait this long for a callback; 0s for not at all. By default, as long as one is possible."`
	Keys         string         `placeholder:"KEYS" help:"Send these DTMF keys after the answer, five a second: 0-9, *, # and A-D."`
}

func (call) Help() string {
	return "The services are " + strings.Join(dialplan.Services(), ", ") + ". What you type is sent as you type it, and Ctrl-C hangs up.\n" +
		"`sos call test` and 933 call no help: they show where a real call would go, and echo.\n\nExamples:\n\n\tsos call 911\n" +
		"\tsos call 112 --interface eth0 --play help.wav --record heard.wav --duration 5s --callback-wait 0s"
}

func (c call) Run(env *cli.Env) error {
	request, err := c.request(env)
	if err != nil {
		return err
	}
	s, err := c.open(env, request.Languages, !dialplan.IsTest(c.Dial))
	if err != nil {
		return err
	}
	s.hangUpAfter, s.keysToPress = c.Duration, c.keys(env.Log)
	return errors.Join(s.call(request, timeouts{network: c.Timeout, callback: c.CallbackWait}), s.close())
}

type listen struct {
	sessionFlags
	Duration time.Duration `placeholder:"TIME" help:"Stop after this long, as in 5s. By default, at Ctrl-C."`
}

func (listen) Help() string {
	return "Example:\n\n\tsos listen --interface eth0 --auto-answer --record callback.wav --json"
}

func (l listen) Run(env *cli.Env) error {
	s, err := l.open(env, l.languages(env.Log), false)
	if err != nil {
		return err
	}
	if s.terminal.CallbackUntil().IsZero() {
		env.Log.Info("no earlier call is on record; listening for alerts, and for the callbacks of later calls")
	}
	s.listen(l.Duration)
	return s.close()
}
