package bpf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// A pin directory holds:
//
//	maps-v2/NAME       the maps
//	hooks/IFINDEX-HOOK a pinned link, or an empty directory for what has no link
//	netns-COOKIE       an empty directory, for the network namespace
//	mounted            an empty directory, if the file system was mounted for us
const (
	mapsVersion = 2
	mapsPrefix  = "maps-v"
	hooksDir    = "hooks"
	mountedMark = "mounted"
	stagingDir  = "staging"
	systemBPFFS = "/sys/fs/bpf"
)

// ErrBusy means that another process has the pin directory open.
var ErrBusy = errors.New("another daemon is using it")

type pins struct {
	dir     string
	lock    *os.File
	mounted bool // this process mounted the file system
}

func openPins(dir string) (*pins, error) {
	mounted, err := ensureBPFFS(dir)
	if err != nil {
		return nil, err
	}
	p, err := lockPins(dir)
	if err != nil {
		return nil, err
	}
	p.mounted = mounted
	_, err = p.claimForNetns()
	err = errors.Join(err, os.MkdirAll(filepath.Join(dir, hooksDir), 0o700))
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

func lockPins(dir string) (*pins, error) {
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrBusy
		}
		return nil, errors.Join(fmt.Errorf("pin directory %s: %w", dir, err), lock.Close())
	}
	return &pins{dir: dir, lock: lock}, nil
}

func (p *pins) close() error { return p.lock.Close() }

func onBPFFS(path string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(path, &fs) == nil && uint32(fs.Type) == unix.BPF_FS_MAGIC
}

func ensureBPFFS(dir string) (mounted bool, err error) {
	mounted = strings.HasPrefix(dir, systemBPFFS+"/") && !onBPFFS(systemBPFFS)
	if mounted {
		if err := mountBPFFS(systemBPFFS); err != nil {
			return false, err
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil || onBPFFS(dir) {
		return mounted, err
	}
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return false, fmt.Errorf("pin directory %s holds ordinary files: name an empty one, or one under %s", dir, systemBPFFS)
	}
	if err := mountBPFFS(dir); err != nil {
		return false, err
	}
	return true, os.Mkdir(filepath.Join(dir, mountedMark), 0o700)
}

func mountBPFFS(dir string) error {
	if err := unix.Mount("bpf", dir, "bpf", 0, "mode=0700"); err != nil {
		return fmt.Errorf("mounting a BPF file system on %s: %w", dir, err)
	}
	return nil
}

func (p *pins) maps() string { return filepath.Join(p.dir, mapsPrefix+strconv.Itoa(mapsVersion)) }

// load loads the programs and their maps. It publishes new maps with one rename, so that a crash leaves all or none.
func (p *pins) load(spec *ebpf.CollectionSpec, objects *datapathObjects) error {
	for name, m := range spec.Maps {
		if !strings.HasPrefix(name, ".") {
			m.Pinning = ebpf.PinByName
		}
	}
	loadFrom := func(dir string) error {
		return spec.LoadAndAssign(objects, &ebpf.CollectionOptions{Maps: ebpf.MapOptions{PinPath: dir}})
	}
	existing, err := p.named(mapsPrefix)
	if err != nil {
		return err
	}
	for _, dir := range existing {
		if dir != p.maps() {
			return fmt.Errorf("%s belongs to another version of this program: detach first", dir)
		}
	}
	if len(existing) > 0 {
		return loadFrom(p.maps())
	}
	staging := filepath.Join(p.dir, stagingDir)
	if err := errors.Join(os.RemoveAll(staging), os.Mkdir(staging, 0o700)); err != nil {
		return err
	}
	if err := loadFrom(staging); err != nil {
		return errors.Join(err, os.RemoveAll(staging))
	}
	if err := os.Rename(staging, p.maps()); err != nil {
		return errors.Join(err, objects.Close())
	}
	return nil
}

// named returns the paths in the pin directory whose names start with prefix.
func (p *pins) named(prefix string) (paths []string, err error) {
	entries, err := os.ReadDir(p.dir)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), prefix) {
			paths = append(paths, filepath.Join(p.dir, entry.Name()))
		}
	}
	return paths, err
}

func (p *pins) hook(ifindex int, name string) string {
	return filepath.Join(p.dir, hooksDir, fmt.Sprintf("%d-%s", ifindex, name))
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// Detach removes the datapath pinned in dir from the kernel, and returns the ports that it had. It removes only what
// [Open] and [Datapath.Attach] created.
func Detach(dir string) ([]Port, error) {
	if !onBPFFS(dir) {
		if _, err := os.ReadDir(dir); errors.Is(err, os.ErrPermission) {
			return nil, explain(err)
		}
		return nil, nil
	}
	p, err := lockPins(dir)
	if err != nil {
		return nil, explain(err)
	}
	ports, err := p.remove()
	err = errors.Join(err, p.close())
	if err != nil {
		return nil, explain(err)
	}
	if exists(filepath.Join(dir, mountedMark)) {
		if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
			return nil, fmt.Errorf("unmounting %s: %w", dir, err)
		}
	}
	_ = os.Remove(dir) // The directory stays if another program has pins in it.
	return ports, nil
}

func (p *pins) remove() (ports []Port, err error) {
	moved, err := p.claimForNetns()
	if err != nil {
		return nil, err
	}
	if m, err := ebpf.LoadPinnedMap(filepath.Join(p.maps(), datapathMapPorts), nil); err == nil && !moved {
		ports, err = listPorts(m)
		err = errors.Join(err, m.Close())
		if err != nil {
			return nil, err
		}
	}
	hooks, _ := os.ReadDir(filepath.Join(p.dir, hooksDir)) // If the directory is missing, nothing is attached.
	for _, hook := range hooks {
		index, _, _ := strings.Cut(hook.Name(), "-")
		if ifindex, err := strconv.Atoi(index); err == nil {
			if err := errors.Join(p.detach(ifindex), p.free(ifindex)); err != nil {
				return nil, err
			}
		}
	}
	paths, err := p.named(mapsPrefix)
	namespaces, _ := p.named(netnsPrefix) // Any error was returned by the call above.
	for _, path := range append(append(paths, namespaces...), filepath.Join(p.dir, hooksDir), filepath.Join(p.dir, stagingDir)) {
		err = errors.Join(err, os.RemoveAll(path))
	}
	return ports, err
}
