//! A helper that parses an HTML report with a standard HTML5 tokenizer, so that tests see it as a
//! browser would.

use html5gum::{DefaultEmitter, Token, Tokenizer};

/// The text, the attribute values and the element names of an HTML page.
#[derive(Default)]
pub struct Page {
    pub text: String,
    pub attribute_values: Vec<String>,
    elements: Vec<String>,
}

impl Page {
    /// Parses `html`. Asserts that the page is well-formed, has no `src` or `href` attribute, and has
    /// no event handler attribute such as `onclick`.
    pub fn parse(html: &str) -> Page {
        let string = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        let mut emitter: DefaultEmitter = DefaultEmitter::default();
        emitter.naively_switch_states(true);
        let mut page = Page::default();
        let mut open = Vec::new();
        for token in Tokenizer::new_with_emitter(html, emitter).map(Result::unwrap) {
            match token {
                Token::StartTag(tag) => {
                    for (name, value) in &tag.attributes {
                        let name = string(name);
                        assert!(!name.starts_with("on") && name != "src" && name != "href");
                        page.attribute_values.push(string(value));
                    }
                    let name = string(&tag.name);
                    if name != "meta" && name != "input" {
                        open.push(name.clone());
                    }
                    page.elements.push(name);
                }
                Token::EndTag(tag) => assert_eq!(open.pop(), Some(string(&tag.name))),
                Token::String(text) => page.text += &string(&text),
                Token::Doctype(_) => {}
                other => panic!("{other:?}"),
            }
        }
        assert!(open.is_empty(), "{open:?}");
        page
    }

    pub fn count(&self, element: &str) -> usize {
        self.elements.iter().filter(|name| *name == element).count()
    }
}
