//! Text with `{{placeholders}}`. They express what a case file cannot contain literally, such as the
//! strict level, the path of the sandbox, an arbitrary byte or a very long repetition.

use anyhow::{Context as _, Result, bail, ensure};
use bstr::ByteSlice;

use crate::support::scope::Level;

/// The maximum number of bytes that `{{repeat}}` may produce in one template. This number is greater
/// than every limit of the MAM language.
const MAX_REPEATED_BYTES: usize = 128 << 20;

/// The values of the placeholders in one run of a case.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context<'a> {
    pub level: Level,
    pub root: &'a [u8],
    pub search_path: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Text(Vec<u8>),
    Strict,
    Level,
    Root,
    SearchPath,
    Any,
    /// The placeholder `{{n}}`, which is the number of the current round of a `{{repeat}}`.
    Counter,
    Repeat(usize, Vec<Piece>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Template {
    pieces: Vec<Piece>,
    /// The `{{repeat}}` whose `{{end}}` has not been read yet: its count, and the body read so far.
    open_repeat: Option<(usize, Vec<Piece>)>,
    repeated_bytes: usize,
}

impl Template {
    pub fn parse(text: &[u8]) -> Result<Template> {
        let mut template = Template::default();
        template.push(text)?;
        template.check_complete()?;
        Ok(template)
    }

    pub fn push_line(&mut self, line: &[u8]) -> Result<()> {
        match line.strip_suffix(b"{{noeol}}") {
            Some(line) => self.push(line),
            None => self.push(&[line, b"\n"].concat()),
        }
    }

    pub fn check_complete(&self) -> Result<()> {
        ensure!(self.open_repeat.is_none(), "{{{{repeat}}}} lacks its {{{{end}}}}");
        Ok(())
    }

    fn push(&mut self, mut text: &[u8]) -> Result<()> {
        while let Some((before, word, after)) = find_placeholder(text) {
            self.add(Piece::Text(before.to_vec()));
            self.placeholder(&word.to_str_lossy())?;
            text = after;
        }
        self.add(Piece::Text(text.to_vec()));
        Ok(())
    }

    fn placeholder(&mut self, word: &str) -> Result<()> {
        let piece = match word {
            "strict" => Piece::Strict,
            "level" => Piece::Level,
            "root" => Piece::Root,
            "path" => Piece::SearchPath,
            "any" => Piece::Any,
            "space" => Piece::Text(vec![b' ']),
            "n" if self.open_repeat.is_some() => Piece::Counter,
            "end" => self.end_repeat()?,
            "noeol" => bail!("{{{{noeol}}}} belongs at the end of a line of a file or of output"),
            _ => {
                if let Some(count) =
                    word.strip_prefix("repeat ").and_then(|count| count.parse().ok())
                {
                    ensure!(self.open_repeat.is_none(), "{{{{repeat}}}} cannot be nested");
                    self.open_repeat = Some((count, Vec::new()));
                    return Ok(());
                }
                let digits = word.strip_prefix('x').filter(|digits| digits.len() == 2);
                let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
                Piece::Text(vec![
                    byte.with_context(|| format!("unknown placeholder {{{{{word}}}}}"))?,
                ])
            }
        };
        self.add(piece);
        Ok(())
    }

    fn end_repeat(&mut self) -> Result<Piece> {
        let (count, body) = self.open_repeat.take().context("{{end}} without {{repeat}}")?;
        let size = |piece: &Piece| if let Piece::Text(text) = piece { text.len() } else { 64 };
        let once = body.iter().map(size).sum::<usize>().max(1);
        self.repeated_bytes = self.repeated_bytes.saturating_add(once.saturating_mul(count));
        ensure!(
            self.repeated_bytes <= MAX_REPEATED_BYTES,
            "{{{{repeat}}}} yields more than 128 MiB"
        );
        Ok(Piece::Repeat(count, body))
    }

    fn add(&mut self, piece: Piece) {
        let pieces = self.open_repeat.as_mut().map_or(&mut self.pieces, |(_, body)| body);
        match (pieces.last_mut(), piece) {
            (Some(Piece::Text(text)), Piece::Text(more)) => text.extend(more),
            (_, piece) => pieces.push(piece),
        }
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.pieces
    }

    pub fn render(&self, context: Context) -> Vec<u8> {
        let mut segments = self.segments(context);
        if segments.len() == 1 { segments.remove(0) } else { bstr::join("{{any}}", segments) }
    }

    /// Expands the placeholders, and returns the text split at each `{{any}}` wildcard.
    pub fn segments(&self, context: Context) -> Vec<Vec<u8>> {
        let mut segments = Vec::new();
        let mut last = Vec::new();
        render_pieces(&self.pieces, context, 0, &mut segments, &mut last);
        segments.push(last);
        segments
    }
}

/// Appends the expansion of `pieces` to `last`. The wildcard `{{any}}` splits the text: at each one,
/// the content of `last` is moved to `segments`, and `last` starts again empty.
fn render_pieces(
    pieces: &[Piece],
    context: Context,
    round: usize,
    segments: &mut Vec<Vec<u8>>,
    last: &mut Vec<u8>,
) {
    for piece in pieces {
        match piece {
            Piece::Text(text) => last.extend_from_slice(text),
            // Level 0 means that `MAMAKE_STRICT` is not set. A `note` line takes the place of the
            // `setv`, so that line numbers are the same at all levels.
            Piece::Strict if context.level == 0 => last.extend_from_slice(b"note level 0"),
            Piece::Strict => last.extend(format!("setv MAMAKE_STRICT {}", context.level).bytes()),
            Piece::Level => last.extend(context.level.to_string().bytes()),
            Piece::Root => last.extend_from_slice(context.root),
            Piece::SearchPath => last.extend_from_slice(context.search_path),
            Piece::Any => segments.push(std::mem::take(last)),
            Piece::Counter => last.extend(round.to_string().bytes()),
            Piece::Repeat(count, body) => match &body[..] {
                [Piece::Text(text)] => last.extend(text.repeat(*count)),
                _ => {
                    for round in 1..=*count {
                        render_pieces(body, context, round, segments, last);
                    }
                }
            },
        }
    }
}

/// Returns the text before the first placeholder, the word between its braces, and the text after it.
fn find_placeholder(text: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let first_brace = text.find_byte(b'{')?;
    (first_brace..text.len()).find_map(|start| {
        let inside = text[start..].strip_prefix(b"{{")?;
        let length =
            inside.iter().position(|byte| !(byte.is_ascii_alphanumeric() || *byte == b' '))?;
        let after = inside[length..].strip_prefix(b"}}")?;
        inside[0].is_ascii_lowercase().then_some((&text[..start], &inside[..length], after))
    })
}

/// Escapes `bytes` with placeholders, so that they fit on one line of a case file and parse back
/// unchanged.
pub fn escape(bytes: &[u8]) -> String {
    let mut escaped = String::new();
    for (index, &byte) in bytes.iter().enumerate() {
        let is_last = index + 1 == bytes.len();
        let opens_placeholder = byte == b'{' && (is_last || bytes[index + 1] == b'{');
        match byte {
            b' ' if is_last => escaped += "{{space}}",
            b'\t' if !is_last => escaped.push('\t'),
            b' '..=b'~' if !opens_placeholder => escaped.push(char::from(byte)),
            _ => escaped += &format!("{{{{x{byte:02x}}}}}"),
        }
    }
    escaped
}
