package capxml

import (
	"slices"
	"strings"
	"time"

	"golang.org/x/text/language"
)

// In returns the alert's infos in the first of languages that it offers, or else in its own first language. They
// are sorted with the most severe first. Expired infos are left out, unless all have expired.
func (a Alert) In(languages []string, now time.Time) []Info {
	infos := slices.DeleteFunc(slices.Clone(a.Infos), func(i Info) bool { return !i.Expires.IsZero() && !now.Before(i.Expires) })
	if len(infos) == 0 {
		infos = slices.Clone(a.Infos)
	}
	if len(infos) == 0 {
		return nil
	}
	best := bestLanguage(infos, languages)
	infos = slices.DeleteFunc(infos, func(i Info) bool { return !strings.EqualFold(i.Language, best) })
	slices.SortStableFunc(infos, func(a, b Info) int { return CompareSeverity(a.Severity, b.Severity) })
	return infos
}

func bestLanguage(infos []Info, wanted []string) string {
	var offered []language.Tag
	for _, info := range infos {
		offered = append(offered, language.Make(info.Language))
	}
	matcher := language.NewMatcher(offered)
	for _, tag := range wanted {
		if _, i, confidence := matcher.Match(language.Make(tag)); confidence >= language.High {
			return infos[i].Language
		}
	}
	return infos[0].Language
}
