//! An HTML report as a browser's tokenizer sees it.

use html5gum::{DefaultEmitter, Token, Tokenizer};

#[derive(Default)]
pub struct Page {
    pub text: String,
    pub attribute_values: Vec<String>,
    elements: Vec<String>,
}

impl Page {
    /// Asserts that the page is well-formed, loads nothing, and has no event handler.
    pub fn parse(html: &str) -> Page {
        let string = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        let mut emitter: DefaultEmitter = DefaultEmitter::default();
        emitter.naively_switch_states(true);
        let (mut page, mut open) = (Page::default(), Vec::new());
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
