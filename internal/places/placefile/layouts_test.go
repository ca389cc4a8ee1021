package placefile

import (
	"os"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

var layouts = []struct {
	name  string
	files []string
	want  []string
}{
	{"ours", []string{"Node;Port;Country; Postal Code ;Street;Floor;Latitude (deg);Longitude;Callback Numbers\n" +
		"0200.0000.0001;eth0;Germany;1067;Ring;-1.0;51,05;13,74;\"+49 351 1; +49 351 2\"\n#0200.0000.0002;eth0\n"},
		[]string{"node 02:00:00:00:00:01 port eth0: Ring, floor -1, 01067, DE (51.05, 13.74) [+49 351 1;+49 351 2]"}},
	{"RFC 5139", []string{"erl_id,HNO,RD,LOC,A3,A1,country,PC,NAM\ne1,\"1,619\",Pine,East,Boulder,CO,US,80302,Acme\n", "terminal,ERL\nSEP020000000009,E1\n"},
		[]string{"terminal 02:00:00:00:00:09: Acme, 1619 Pine, East, Boulder, CO 80302, US []"}},
	{"Skype", []string{"ChassisID,PortID,PortIDSubType,Description,Location,CompanyName,HouseNumber,HouseNumberSuffix,PreDirectional,StreetName,StreetSuffix,PostDirectional,City,State,PostalCode,Country\n" +
		"0B-23-CD-16-AA-CC,12174,LocallyAssigned,d,30/1000,Acme,1,A,N,Main,St,NE,Redmond,WA,98052,US\n"},
		[]string{"chassis 0b:23:cd:16:aa:cc port 12174: Acme, 1A N Main St NE, 30/1000, Redmond, WA 98052, US []"}},
	{"Teams", []string{
		"BSSID,Description, LocationID\n0B-23-CD-16-AA-C*,ap,L1\n", "Subnet,Description,LocationID\n10.10.10.128,net,d1\n", "chassisID,Description,LocationId\n10da4302f9ff,sw,l1\n",
		"CivicAddressId,HouseNumber,StreetName,City,CountryOrRegion,Latitude,Longitude\nc1,10,High St,Leeds,UK,0,0\n",
		"Elin,CivicAddressId,DefaultLocationId\n\"111,222\",c1,d1\n", "LocationId,CivicAddressID,Location\nl1,c1,Floor 1\n", "Description,Elin,LocationId\nfirst,ORKAN_FL01,l1\n",
		"CivicAddressID,Location,ELIN,Latitude,Longitude\nc1,Floor 2,333,53.8,-1.55\n",
		"HouseNumber,Description,StreetName,City,StateORProvince,PostalCode,CountryOrRegion,CompanyName,ELIN,Latitude,Longitude\n1,Annex,Elm,Troy,NY,12180,USA,Acme,,,\n",
	}, []string{
		"bssid 0b:23:cd:16:aa:c*: 10 High St, Floor 1, Leeds, GB [ORKAN_FL01]", "subnet 10.10.10.128/25: 10 High St, Leeds, GB [111;222]",
		"chassis 10:da:43:02:f9:ff: 10 High St, Floor 1", "place c1 / Floor 2: 10 High St, Floor 2, Leeds, GB (53.8, -1.55) [333]", "place Annex: Acme, 1 Elm, Troy",
	}},
	{"Cisco", []string{
		"ERLName,ERLNotes,ELINSettings,Time Zone,HouseNumber,Prefix Directional,StreetName,Street Suffix,Community Name,State,ZIP Code,ZIP Code Ext,Location,Customer Name,Comments\n" +
			"B1-F2,n,10911--4015550100;10912--4015550101,EST,44,W,Spring,DR,Warwick,RI,2893,123,Floor 2,Acme,c\nDefault,,,,,,,,,,,,,,\n",
		"Phone Number,Building Name,ERL Name,Status,Note\n4015550102,B1,B1-F2,In Use,\n4015550103,,,Available,\n",
		"Switch IP Address,IfName,ERL Name\n10.0.0.2,Gi1/0/1,B1-F2\n",
	}, []string{"chassis 10.0.0.2 port Gi1/0/1: Acme, 44 W Spring DR, Floor 2, Warwick, RI 02893-0123, US [4015550100;4015550101;4015550102]"}},
	{"RedSky", []string{
		"name,address,floor\nLab,\"1 Elm St, Troy, NY 12180\",2\n", "bssid,location,description,masking\n020000000013,Lab,,TRUE\n",
		"chassisId,portId,location,description\nsw1,,Lab,\n", "ipAddressLow,ipAddressHigh,location,description\n10.1.0.1,10.1.0.254,Lab,\n",
	}, []string{"bssid 02:00:00:00:00:1*: 1 Elm St, floor 2, Troy", "chassis sw1: 1 Elm", "subnet 10.1.0.0/24: 1 Elm"}},
	{"NetBox", []string{
		`{"results": [{"id": 1, "name": "HQ", "slug": "hq", "region": {"name": "East"}, "physical_address": "1 Elm St\r\nTroy, NY 12180", "latitude": 42.7, "longitude": -73.7}]}`,
		"Prefix,Status,Site\n10.2.0.0/16,Active,HQ\n", "Device,Interface,Site,Room\nsw1,GigabitEthernet1/0/1,HQ,7\n",
	}, []string{"subnet 10.2.0.0/16: 1 Elm St, Troy, NY 12180, US (42.7, -73.7)", "chassis sw1 port GigabitEthernet1/0/1: 1 Elm St, room 7, Troy"}},
}

func TestLayouts(t *testing.T) {
	for _, c := range layouts {
		t.Run(c.name, func(t *testing.T) {
			db := newDatabase(t)
			_, err := db.load(Options{}, c.files...)
			testenv.Check(t, err)
			contains(t, db.String(), c.want...)
			db.checkRoundTrip()
		})
	}
}

func corpus(t *testing.T, name string) string {
	data, err := os.ReadFile(testenv.Corpus(t, "sites/"+name))
	testenv.Check(t, err)
	return string(data)
}

func TestPublishedFiles(t *testing.T) {
	teams, netBox, db := corpus(t, "teams-flat.csv"), corpus(t, "netbox-sites.json"), newDatabase(t)
	_, err := db.load(Options{}, teams)
	if err == nil || strings.Count(err.Error(), "conflicts") != 2 {
		t.Fatal(err)
	}
	contains(t, err.Error(), "a row 12: subnet 10.0.21.0/24 conflicts with a row 8", "a row 21: subnet 10.0.2.0/24 conflicts with a row 20")
	counts, err := db.load(Options{Duplicates: "first"}, teams, netBox)
	if err != nil || counts.Added != 19+10 {
		t.Fatal(counts, err)
	}
	contains(t, db.String(), "chassis 10:da:43:02:f9:ff port g7/2: Chicago, 200 East Randolph Street, Floor 5, Chicago, IL 60601, US",
		"place JBB Branch 115: 44 Blue Spring Dr., West Warwick, RI 02893, US")
	db.checkRoundTrip()
}
