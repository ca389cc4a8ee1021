package connection

import (
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

func TestPageVectors(t *testing.T) {
	page := link.Page{Origin: chain.MAC{2, 0, 0, 0, 0, 0xF0}, Sequence: 7, Counter: 9}
	equal(t, "page-nonce", page.Nonce(), vector(t, "page-nonce"))
	page.Tags[link.PageTags-1] = vectorKeys(t).PageTag(page.Nonce())
	equal(t, "page-tag", page.Tags[link.PageTags-1][:], vector(t, "page-tag"))
	page.Sign(sitekey.NewSigner(sitekey.Key(vector(t, "signing-seed"))))
	equal(t, "page-signed", page.Signature[:], vector(t, "page-signed"))
}
