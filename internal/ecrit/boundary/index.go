package boundary

import (
	"cmp"
	"math"
	"slices"

	"github.com/paulmach/orb"
)

const fanOut = 8

// Index is an R-tree of the polygons of boundaries. It never changes, so it is bulk-loaded (sort-tile-recursive).
type Index struct{ root node }

// Hit is a part, and the boundary that it belongs to.
type Hit struct {
	*Boundary
	Part  *Part
	order int
}

type node struct {
	bound    orb.Bound
	children []node
	leaf     *Hit
}

// NewIndex indexes boundaries.
func NewIndex(boundaries []*Boundary) *Index {
	var level []node
	for _, b := range boundaries {
		for i := range b.Parts {
			level = append(level, node{bound: b.Parts[i].bound, leaf: &Hit{b, &b.Parts[i], len(level)}})
		}
	}
	for len(level) > fanOut {
		level = pack(level)
	}
	return &Index{node{children: level}}
}

func pack(nodes []node) (parents []node) {
	along := func(axis int) func(a, b node) int {
		return func(a, b node) int { return cmp.Compare(a.bound.Center()[axis], b.bound.Center()[axis]) }
	}
	slices.SortFunc(nodes, along(0))
	for strip := range slices.Chunk(nodes, fanOut*int(math.Ceil(math.Sqrt(float64(len(nodes))/fanOut)))) {
		slices.SortFunc(strip, along(1))
		for children := range slices.Chunk(strip, fanOut) {
			parent := node{bound: children[0].bound, children: children}
			for _, child := range children {
				parent.bound = parent.bound.Union(child.bound)
			}
			parents = append(parents, parent)
		}
	}
	return parents
}

func (n *node) search(box orb.Bound, hits []Hit) []Hit {
	for i := range n.children {
		switch child := &n.children[i]; {
		case !child.bound.Intersects(box):
		case child.leaf == nil:
			hits = child.search(box, hits)
		default:
			hits = append(hits, *child.leaf)
		}
	}
	return hits
}

// near returns the parts whose bounding boxes intersect box. The smallest comes first, and parts of equal size are in
// the order of the files.
func (x *Index) near(box orb.Bound) (hits []Hit) {
	for _, offset := range [...]float64{0, 360, -360} {
		shifted := box
		shifted.Min[0], shifted.Max[0] = box.Min[0]+offset, box.Max[0]+offset
		hits = x.root.search(shifted, hits)
	}
	slices.SortFunc(hits, func(a, b Hit) int { return cmp.Or(cmp.Compare(a.Part.size, b.Part.size), a.order-b.order) })
	return slices.Compact(hits)
}

// At returns the parts that contain a point, the smallest first. It does not filter by service or date.
func (x *Index) At(point orb.Point) []Hit {
	return slices.DeleteFunc(x.near(point.Bound()), func(h Hit) bool { return !h.Part.Contains(point) })
}

// Within returns the wanted parts whose middle lies in area, the smallest first.
func (x *Index) Within(area *Part, wanted func(Hit) bool) []Hit {
	return slices.DeleteFunc(x.near(area.bound), func(h Hit) bool { return !wanted(h) || !area.Contains(h.Part.Inside()) })
}

// Smaller reports whether p takes precedence over q where they overlap.
func (p *Part) Smaller(q *Part) bool { return p.size < q.size }
