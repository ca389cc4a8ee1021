package pidf

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/emsvc/emsvc/internal/util/xmltree"
)

// BlockNamespace is that of RFC 7852's blocks of additional data.
const BlockNamespace = "urn:ietf:params:xml:ns:EmergencyCallData"

// Supplier is the operator who provides a location.
type Supplier struct{ Name, Domain, Contact, Language string }

// Block returns a block of additional data.
func Block(name, reference string, children ...xmltree.Element) xmltree.Element {
	children = append([]xmltree.Element{xmltree.Text("DataProviderReference", reference)}, children...)
	return xmltree.New("EmergencyCallData."+name, children...).With("xmlns", BlockNamespace+":"+name)
}

// Info returns the ProviderInfo block (RFC 7852 §4.1).
func (s Supplier) Info(reference string) xmltree.Element {
	return Block("ProviderInfo", reference,
		xmltree.Text("DataProviderString", s.Name), xmltree.Text("ProviderID", s.Domain), xmltree.Text("ProviderIDSeries", "domain"),
		xmltree.Text("TypeOfProvider", "Access Network Provider"), xmltree.Text("ContactURI", s.Contact), xmltree.Text("Language", s.Language))
}

// ProvidedBy returns a [Document.ProvidedBy].
func (s Supplier) ProvidedBy(reference string) xmltree.Element {
	return xmltree.New("EmergencyCallDataValue", s.Info(reference)).With("xmlns", BlockNamespace)
}

// Anonymous starts a document that does not identify the caller (RFC 5985 §6.6). Its entity is a hash of a text that
// the recipient already knows.
func (s Supplier) Anonymous(known string) Document {
	sum := sha256.Sum256([]byte(known))
	pseudonym := hex.EncodeToString(sum[:10])
	return Document{
		Entity: "pres:" + pseudonym + "@" + s.Domain, DeviceID: "urn:x-emsvc:device:" + pseudonym,
		Time: time.Now(), ProvidedBy: s.ProvidedBy(pseudonym + "@" + s.Domain),
	}
}
