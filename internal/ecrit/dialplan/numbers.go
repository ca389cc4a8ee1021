package dialplan

import (
	_ "embed"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

//go:embed numbers.txt
var numbersText string

var emergencyNumbers = sync.OnceValue(func() numberTable {
	table, err := parseNumberTable(numbersText)
	if err != nil {
		panic(err) // This cannot happen: the text is part of the program, and the tests parse it.
	}
	return table
})

// A numberTable gives the service label by number, then by country.
type numberTable map[string]map[string]string

func (t numberTable) lookUp(number, country string) (label string, known bool) {
	countries, known := t[number]
	if label, local := countries[country]; local {
		return label, true
	}
	return generalLabel, known
}

var (
	countryPattern = regexp.MustCompile(`^[A-Z]{2}$`)
	numberPattern  = regexp.MustCompile(`^[0-9]+$`)
	rangePattern   = regexp.MustCompile(`^([1-9][0-9]{1,3})-([1-9][0-9]{1,3})$`)
)

func parseNumberTable(text string) (numberTable, error) {
	table := numberTable{}
	for i, line := range strings.Split(text, "\n") {
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(line, "#") {
			continue
		}
		if err := table.addCountry(fields[0], fields[1:]); err != nil {
			return nil, fmt.Errorf("numbers.txt:%d: %w", i+1, err)
		}
	}
	return table, nil
}

// addCountry takes entries such as "112", "1300-1399" and "fire=01,101".
func (t numberTable) addCountry(country string, entries []string) error {
	if !countryPattern.MatchString(country) {
		return fmt.Errorf("%q is not a country code", country)
	}
	for _, entry := range entries {
		name, list, named := strings.Cut(entry, "=")
		if !named {
			name, list = generalLabel, entry
		}
		if !slices.Contains(Services(), name) {
			return fmt.Errorf("%q is not a service", name)
		}
		for _, number := range expandNumbers(list) {
			if !numberPattern.MatchString(number) {
				return fmt.Errorf("%q is not a number or a range", number)
			}
			if t[number][country] != "" {
				return fmt.Errorf("%s lists %s twice", country, number)
			}
			if t[number] == nil {
				t[number] = map[string]string{}
			}
			t[number][country] = labelOfName(name)
		}
	}
	return nil
}

// expandNumbers spells out a range, or splits a list.
func expandNumbers(list string) []string {
	var numbers []string
	if bounds := rangePattern.FindStringSubmatch(list); bounds != nil {
		first, _ := strconv.Atoi(bounds[1])
		last, _ := strconv.Atoi(bounds[2])
		for number := first; number <= last; number++ {
			numbers = append(numbers, strconv.Itoa(number))
		}
	}
	if numbers == nil {
		return strings.Split(list, ",")
	}
	return numbers
}
