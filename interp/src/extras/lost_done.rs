//! Uses the indentation of a Mamfile to guess which block lacks its `done`. The guess helps the user,
//! because a missing `done` may cause an error only thousands of lines later.

use mamake_common::text;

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
    /// Set if the `done` that is indented to match this block has closed an inner block instead. It
    /// holds the inner block whose `done` is really missing.
    culprit: Option<Unclosed>,
}

/// Finds the block whose `done` is missing. Such a block is closed by the `done` that was meant for
/// its parent. The parent is then closed by the grandparent's `done`, and so on, so an outer block is
/// the one left open. This function uses the indentation to trace that chain back to its start.
pub fn find(lines: &[Vec<u8>]) -> Option<Unclosed> {
    let mut open: Vec<IndentedBlock> = Vec::new();
    let mut is_indented = false;
    for (text, line) in lines.iter().zip(1..) {
        let (command, column) = (text::split_word(text::trim_start(text)).0, column_of(text));
        is_indented |= column > 0;
        let is_comment_or_blank = matches!(command, b"" | b"note");
        if !is_comment_or_blank && let Some(block) = open.last_mut() {
            let is_outside = column < block.column || column == block.column && command != b"done";
            if is_outside && block.ended_by.is_none() {
                block.ended_by = Some(line);
            }
        }
        match command {
            b"make" | b"loop" => {
                open.push(IndentedBlock { line, column, ended_by: None, culprit: None })
            }
            b"done" => {
                let block = open.pop()?;
                if column < block.column
                    && let Some(parent) = open.last_mut()
                {
                    parent.culprit = block.unclosed();
                }
            }
            _ => {}
        }
    }
    if !is_indented {
        return None;
    }
    open.last()?.unclosed()
}

impl IndentedBlock {
    fn unclosed(&self) -> Option<Unclosed> {
        self.culprit.or(self.ended_by.map(|ended_by| Unclosed { opened_at: self.line, ended_by }))
    }
}

/// Returns the width of the indentation, with tab stops every eight columns.
fn column_of(line: &[u8]) -> usize {
    let blanks = line.iter().take_while(|byte| b" \t".contains(byte));
    let mut column: usize = 0;
    for &blank in blanks {
        column = if blank == b'\t' { column / 8 * 8 + 8 } else { column + 1 };
    }
    column
}
