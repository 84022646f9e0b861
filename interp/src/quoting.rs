//! Puts a path into shell code so that it stays text, whatever quotes are open there.

#[derive(Clone, Copy, Debug)]
enum Quotes {
    None,
    Single,
    Double,
    Comment,
}

/// Follows shell code as it grows. It takes a here-document for code.
#[derive(Debug)]
pub struct Quoting {
    open: Quotes,
    /// How much of the code has been followed.
    seen: usize,
}

impl Quoting {
    /// For code that will begin at `start` of its buffer.
    pub fn starting_at(start: usize) -> Quoting {
        Quoting { open: Quotes::None, seen: start }
    }

    /// An ordinary path is appended as it is.
    pub fn append(&mut self, path: &[u8], code: &mut Vec<u8>) {
        self.catch_up(code);
        for &byte in path {
            match (self.open, byte) {
                (Quotes::None, b'\n') => code.extend(b"'\n'"),
                (Quotes::Single, b'\'') => code.extend(br"'\''"),
                (
                    Quotes::None,
                    b' ' | b'\t' | b'\'' | b';' | b'&' | b'|' | b'<' | b'>' | b'(' | b')',
                )
                | (Quotes::None | Quotes::Double, b'"' | b'\\' | b'$' | b'`') => {
                    code.extend([b'\\', byte])
                }
                _ => code.push(byte),
            }
        }
    }

    fn catch_up(&mut self, code: &[u8]) {
        while let Some(&byte) = code.get(self.seen) {
            let starts_word = code[..self.seen].last().is_none_or(u8::is_ascii_whitespace);
            self.seen += 1;
            match (self.open, byte) {
                (Quotes::None | Quotes::Double, b'\\') => self.seen += 1,
                (Quotes::None, b'\'') => self.open = Quotes::Single,
                (Quotes::None, b'"') => self.open = Quotes::Double,
                (Quotes::None, b'#') if starts_word => self.open = Quotes::Comment,
                (Quotes::Single, b'\'') | (Quotes::Double, b'"') | (Quotes::Comment, b'\n') => {
                    self.open = Quotes::None
                }
                _ => {}
            }
        }
    }
}
