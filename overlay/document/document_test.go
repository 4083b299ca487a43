package document

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestGolden(t *testing.T) {
	root := New(
		"jxta:A",
		Text("B", `a<b>&"c"`),
		Text("Absent", ""),
		&Element{Name: "C", Attributes: []Attribute{{"k", `"`}}},
	)
	want := `<?xml version="1.0" encoding="UTF-8"?>` + "\n<!DOCTYPE jxta:A>\n" +
		`<jxta:A xmlns:jxta="http://jxta.org"><B>a&lt;b>&amp;"c"</B><C k="&#34;"/></jxta:A>`
	if got := root.String(); got != want {
		t.Fatal(got)
	}
}

func TestAbsentElementReadsAsEmpty(t *testing.T) {
	absent := New("A").Child("B")
	if absent.String()+absent.Get("C")+absent.Attribute("k") != "" ||
		absent.Int("C") != 0 || absent.Child("C") != nil || absent.Is("") {
		t.Fatal("something was read from nothing")
	}
}

func TestTextSurvivesNesting(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := "x" + rapid.StringOf(rapid.RuneFrom([]rune("<>&\"']; \r\n\t#aé日"))).Draw(t, "text") + "x"
		outer, err := Parse(New("Outer", Text("Inner", New("Inner", Text("T", text)).String())).String())
		if err != nil {
			t.Fatal(err)
		}
		if inner, err := Parse(outer.Get("Inner")); err != nil || inner.Get("T") != text {
			t.Fatalf("got %q, %v", inner.Get("T"), err)
		}
	})
}

func TestAnyTextMakesSoundXML(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := string(rapid.SliceOf(rapid.Byte()).Draw(t, "bytes"))
		if _, err := Parse(New("A", Text("B", text)).String()); err != nil {
			t.Fatal(err)
		}
	})
}

func TestRefusals(t *testing.T) {
	nested := func(n int) string { return strings.Repeat("<a>", n) + strings.Repeat("</a>", n) }
	if _, err := Parse(nested(MaxDepth)); err != nil {
		t.Fatal(err)
	}
	for name, text := range map[string]string{
		"deep":     nested(MaxDepth + 1),
		"wide":     "<a>" + strings.Repeat("<b/>", MaxElements) + "</a>",
		"long":     "<a>" + strings.Repeat("x", MaxSize) + "</a>",
		"entity":   `<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>`,
		"crossed":  "<a><b></a></b>",
		"unclosed": "<a>",
		"empty":    "",
	} {
		if _, err := Parse(text); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(`<?xml version="1.0"?><!DOCTYPE j:a><j:a xml:space="preserve" k="v"> <b>&lt;c></b><d/></j:a>`)
	f.Fuzz(func(t *testing.T, text string) {
		if root, err := Parse(text); err == nil {
			if again, err := Parse(root.String()); err == nil && (again.Name != root.Name || again.Text != root.Text) {
				t.Fatalf("%+v became %+v", root, again)
			}
		}
	})
}
