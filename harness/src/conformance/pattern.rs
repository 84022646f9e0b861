//! Expected text, in which `{{any}}` stands for any part of a line.

use bstr::ByteSlice;

use super::case::template::{Context, Template};

/// The text around the wildcards of one line.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct LinePattern(Vec<Vec<u8>>);

impl LinePattern {
    /// One for each line of `template`, with its newline.
    pub fn lines(template: &Template, context: Context) -> Vec<LinePattern> {
        let (mut lines, mut segments) = (Vec::new(), Vec::new());
        for segment in template.segments(context) {
            segments.push(Vec::new());
            for part in segment.lines_with_terminator() {
                segments.pop();
                segments.push(part.to_vec());
                if part.ends_with(b"\n") {
                    lines.push(LinePattern(std::mem::replace(&mut segments, vec![Vec::new()])));
                }
            }
        }
        if segments != [b""] {
            lines.push(LinePattern(segments));
        }
        lines
    }

    /// From text in which no other placeholder counts.
    pub fn of(text: &str) -> LinePattern {
        LinePattern(text.split("{{any}}").map(|part| part.as_bytes().to_vec()).collect())
    }

    /// Matches any line that holds `template`.
    pub fn containing(template: &Template, context: Context) -> LinePattern {
        LinePattern([vec![Vec::new()], template.segments(context), vec![Vec::new()]].concat())
    }

    pub fn matches(&self, line: &[u8]) -> bool {
        let [first, between @ .., last] = &self.0[..] else {
            return self.0 == [line];
        };
        let inside = line.strip_prefix(&first[..]).and_then(|rest| rest.strip_suffix(&last[..]));
        let mut segments = between.iter();
        let found = inside.and_then(|inside| {
            segments.try_fold(inside, |rest, segment| Some(rest.split_once_str(segment)?.1))
        });
        found.is_some()
    }

    pub fn text(&self) -> Vec<u8> {
        bstr::join("{{any}}", &self.0)
    }
}
