//! Finds a lost `done` by the indentation. The error itself may come thousands of lines later.

use crate::text;

/// A block whose `done` is missing.
#[derive(Clone, Copy)]
pub struct Unclosed {
    pub opened_at: usize,
    /// The first line that is indented as if the block had ended.
    pub ended_by: usize,
}

struct IndentedBlock {
    line: usize,
    column: usize,
    ended_by: Option<usize>,
    /// The block inside that has taken this one's `done`, or the one that has taken that one's.
    culprit: Option<Unclosed>,
}

/// Each block around the faulty one loses its `done` to the block inside it.
pub fn find(lines: &[Vec<u8>]) -> Option<Unclosed> {
    let mut open: Vec<IndentedBlock> = Vec::new();
    let mut is_indented = false;
    for (text, line) in lines.iter().zip(1..) {
        let (command, column) = (text::split_word(text::trim_start(text)).0, column_of(text));
        is_indented |= column > 0;
        if let Some(block) = open.last_mut().filter(|_| !matches!(command, b"" | b"note")) {
            let is_outside = column < block.column || column == block.column && command != b"done";
            block.ended_by = block.ended_by.or(is_outside.then_some(line));
        }
        match command {
            b"make" | b"loop" => {
                open.push(IndentedBlock { line, column, ended_by: None, culprit: None })
            }
            b"done" => {
                let block = open.pop()?;
                if let Some(parent) = open.last_mut().filter(|_| column < block.column) {
                    parent.culprit = block.unclosed();
                }
            }
            _ => {}
        }
    }
    open.last()?.unclosed().filter(|_| is_indented)
}

impl IndentedBlock {
    fn unclosed(&self) -> Option<Unclosed> {
        self.culprit.or(self.ended_by.map(|ended_by| Unclosed { opened_at: self.line, ended_by }))
    }
}

fn column_of(line: &[u8]) -> usize {
    let blanks = line.iter().take_while(|byte| b" \t".contains(byte));
    blanks.fold(0, |column, &blank| if blank == b'\t' { column / 8 * 8 + 8 } else { column + 1 })
}
