package callback_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/emsvc/emsvc/callback"
)

// A binding is stored during a call. Its token finds the terminal's connection until the binding expires.
func Example() {
	dir, err := os.MkdirTemp("", "bindings")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	store, err := callback.Open(filepath.Join(dir, "bindings.db"))
	if err != nil {
		panic(err)
	}
	defer store.Close()

	now, token := time.Now(), callback.NewToken()
	if err := store.Put(callback.Binding{Token: token, Connection: 0x2a, Expires: now.Add(time.Hour)}); err != nil {
		panic(err)
	}

	binding, err := store.ByToken(now.Add(10*time.Minute), token)
	fmt.Println("after ten minutes:", binding.Connection, err)
	_, err = store.ByToken(now.Add(2*time.Hour), token)
	fmt.Println("expired after two hours:", errors.Is(err, callback.ErrNotFound))
	// Output:
	// after ten minutes: 000000000000002a <nil>
	// expired after two hours: true
}
