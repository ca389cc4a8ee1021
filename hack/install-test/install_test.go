package installtest

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/audio"
	"github.com/emsvc/emsvc/terminal"
)

const (
	ponaConfig  = " --config /etc/emsvc/pona.toml"
	relayConfig = " --config /etc/emsvc/relay.toml"
	packages    = " emsvc-pona emsvc-relay emsvc-sos"
	relayNode   = "02:00:00:00:00:77"
)

var daemons = []string{"pona", "relay"}

// lifecycle takes the packages from installing to purging. A relay and a PONA run on one machine, with a cable between
// them, and a caller is connected to the relay.
type lifecycle struct {
	*machine
	caller *lab.Host
	centre *psap.PSAP
	phone  *lab.Phone
	call   *psap.Call
}

func TestTheLifeOfThePackages(t *testing.T) {
	debs := os.Getenv("EMSVC_DEBS")
	if debs == "" {
		t.Skip("needs a Debian to boot, which hack/install-test/run makes")
	}
	voice := filepath.Join(debs, "voice.wav")
	testenv.Check(t, audio.WriteWAV(voice, audio.Tone(lab.CallerPitch, 5*time.Minute)))
	testenv.Check(t, errors.Join(os.Chmod(debs, 0o755), os.Chmod(voice, 0o644))) // The caller is not root.
	testenv.Check(t, lab.Run(t.Context(), nil, func(site *lab.Site) {
		s := &lifecycle{machine: boot(site), caller: site.Host("terminal")}
		defer func() { t.Log(s.halt()) }()
		s.centre = site.Outside(s.Host).PSAP(lab.PSAPAddress)
		site.Cable(s.Host, "eth1", s.Host, "up")
		site.Cable(s.Host, "down", s.caller, "eth0")
		for _, step := range []struct {
			name string
			play func()
		}{
			{"install", s.install}, {"configure", s.configure}, {"dial", s.dial}, {"reload", s.reload}, {"upgrade", s.upgrade},
			{"freeze", s.freeze}, {"crash", s.crash}, {"call back", s.callBack}, {"remove", s.remove},
		} {
			start := time.Now()
			step.play()
			t.Logf("%s: %.1f s; the longest silence so far is %v", step.name, time.Since(start).Seconds(), s.silence())
		}
	}))
}

func (s *lifecycle) silence() time.Duration {
	if s.call == nil {
		return 0
	}
	return s.call.Reception().Silence.Round(time.Millisecond)
}

func (s *lifecycle) expectSameCall() {
	s.site.AwaitAudio(s.call, 25)
	lab.Expect(len(s.centre.Calls()) == 0 && len(s.call.Faults()) == 0, "the PSAP noticed: %v", s.call.Faults())
	for _, event := range s.phone.Events() {
		lab.Expect(event.Kind != terminal.Ended, "the call ended as %q", event.Reason)
	}
}

func (s *lifecycle) install() {
	s.run("dpkg -i /mnt/*_1.0_*.deb", "pona init", "relay init")
	for _, daemon := range daemons {
		s.run(daemon+" --version", daemon+" 1.0")
		s.run("! systemctl start emsvc-" + daemon)
		s.await("journalctl -u emsvc-" + daemon + " | grep -F 'write it with `" + daemon + " init`'")
		lab.Expect(s.property(daemon, "SubState") == "failed", "without a configuration, %s does not rest", daemon)
	}
}

// configure turns on what the units' sandboxes might forbid: a port below 1024, each kind of hook, and hostapd.
func (s *lifecycle) configure() {
	s.run("pona init --address '1619 Pine Street, Boulder, CO 80302' --ports eth1 --psap 'sip:psap@" + lab.PSAPAddress + ";transport=tcp'")
	s.run(`printf '[http]\nlisten = "127.0.0.1:443"\n' >>/etc/emsvc/pona.toml; sed -i '1i clsact = true' /etc/emsvc/pona.toml`)
	s.run("umask 077; pona enroll" + ponaConfig + " " + relayNode + " >/etc/emsvc/relay.key")
	s.run("relay init --ports up,down --key-file /etc/emsvc/relay.key")
	s.run(`printf '[port.down]\nmedium = "802.11"\nhook = "xdp"\n' >>/etc/emsvc/relay.toml`)
	s.write("/etc/default/emsvc-gateway", `FLAGS="--listen 127.0.0.1:5911"`)
	s.write("/etc/hostapd/down.conf", "driver=none\ninterface=down\nssid=Campus\nctrl_interface=/run/hostapd")
	s.run("systemd-run hostapd /etc/hostapd/down.conf; systemctl enable --now emsvc-pona emsvc-relay emsvc-gateway")
	s.run("pona status" + ponaConfig) // Once the unit has started, status needs no --wait.
	s.run("grep 0100007F:01BB /proc/net/tcp")
	s.run("relay status --wait 20s" + relayConfig + "; sos gateway status --wait 20s")
	s.await("relay status --json" + relayConfig + ` | grep '"reachable":true'`)

	s.write("/root/places.csv", "node,port,floor,room\n"+relayNode+",down,3,301")
	s.run("pona locations import" + ponaConfig + " /root/places.csv")
}

func (s *lifecycle) dial() {
	s.phone = &lab.Phone{Process: s.caller.StartCommand(s.command(
		"setpriv --reuid nobody --regid nogroup --clear-groups sos call 112 --json --auto-answer --state-dir /tmp/sos --play /mnt/voice.wav --record /tmp/heard.wav"))}
	s.call = s.site.Answer(s.centre)
	s.phone.Await(terminal.Answered)
	lab.ExpectPlace(s.call, "3", "301")
	s.expectSameCall()
	lab.ExpectVoice("the PSAP", s.call.Heard(), lab.CallerPitch)
}

// reload reloads each daemon. It also shows that a mistake in the configuration stops no daemon, even at an upgrade.
func (s *lifecycle) reload() {
	for _, daemon := range daemons {
		file, before := "/etc/emsvc/"+daemon+".toml", s.property(daemon, "MainPID")
		s.run("systemctl reload emsvc-" + daemon)
		s.await(daemon + " status --json --config " + file + ` | grep '"reloads":1'`)
		s.run("echo mistake >>" + file + "; ! systemctl reload emsvc-" + daemon)
		s.run("dpkg -i /mnt/emsvc-"+daemon+"_1.0_*.deb; sed -i '$d' "+file, "The old "+daemon+" keeps running")
		lab.Expect(s.property(daemon, "MainPID") == before, "%s was restarted", daemon)
	}
	s.expectSameCall()
}

func (s *lifecycle) upgrade() {
	const data = "cat /var/lib/pona/site.key /etc/emsvc/* /etc/default/emsvc-gateway | sha256sum; pona locations list" + ponaConfig
	before, gateway := s.run(data, "301"), s.property("gateway", "MainPID")
	s.run("dpkg -i /mnt/*_1.1_*.deb", "The old gateway keeps running")
	for _, daemon := range daemons {
		s.run("/proc/"+s.property(daemon, "MainPID")+"/exe --version", daemon+" 1.1")
	}
	s.expectSameCall()
	s.run("pona status --json"+ponaConfig, `"calls_picked_up":1`)
	lab.Expect(s.run(data) == before, "the data has changed")
	lab.Expect(s.property("gateway", "MainPID") == gateway, "the gateway was restarted, which ends its calls")
	s.run("getcap /usr/bin/sos", "cap_net_raw")

	s.run("systemctl stop emsvc-relay") // This removes the relay's mount namespace too.
	s.expectSameCall()
	s.run("systemctl start emsvc-relay")
}

func (s *lifecycle) awaitRestarts(unit, count string) {
	s.await("test $(systemctl show --value --property NRestarts emsvc-" + unit + ") = " + count + " && systemctl is-active emsvc-" + unit)
}

func (s *lifecycle) freeze() {
	units := []string{"pona", "relay", "gateway"}
	for _, unit := range units {
		lab.Expect(s.property(unit, "NRestarts") == "0", "%s was restarted for no reason", unit)
		s.run("kill -STOP " + s.property(unit, "MainPID"))
	}
	for _, unit := range units {
		s.awaitRestarts(unit, "1")
		s.run("journalctl -u emsvc-"+unit, "Watchdog timeout")
	}
	s.expectSameCall()
}

// crash ends the daemons as a panic does, which systemd must not take for a wrong configuration.
func (s *lifecycle) crash() {
	for _, daemon := range daemons {
		s.run("kill -ABRT " + s.property(daemon, "MainPID"))
		s.awaitRestarts(daemon, "2")
	}
	s.expectSameCall()
}

func (s *lifecycle) callBack() {
	lab.Must(s.call.Hangup())
	s.phone.Await(terminal.Ended)
	s.site.ExpectCallback(s.phone, s.centre, s.call.Contact())
	s.run("pona calls"+ponaConfig, "301")
}

func (s *lifecycle) remove() {
	const inKernel = "ls /sys/fs/bpf; cat /proc/net/dev; ls /etc/systemd/system/*.wants; ps -eo comm"
	s.run(inKernel, "pona", "relay", "emsvc")
	s.run("echo mistake >>/etc/emsvc/relay.toml; ! dpkg --remove emsvc-relay", "could not be detached")
	s.run("sed -i '$d' /etc/emsvc/relay.toml; dpkg --remove" + packages)
	s.run("! { " + inKernel + "; } | grep -E 'pona|relay|emsvc'")
	unanswered := s.caller.StartCommand(s.command("/mnt/*/sos services"))
	lab.Expect(unanswered.Wait() == 1, "the datapath still answers: %s", unanswered.Output())

	s.run("dpkg --purge"+packages, "site.key")
	s.run("ls /var/lib/pona/site.key /var/lib/pona/places.db /etc/emsvc/pona.toml /etc/emsvc/relay.key")
}
