//! Parses one reference, such as `%{NAME}` or `%{NAME-TEXT}`.

use super::dialect::Dialect;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// `%{name}` gives the variable's value.
    Value,
    /// `%{name?text?then?else?}` gives `then` if the value equals `text`, and otherwise `else`.
    Compare,
    /// `%{name-fallback}` gives the value, or `fallback` if the variable is undefined or empty.
    Fallback,
    /// `%{name+replacement}` gives `replacement` if the variable is defined and not empty.
    Replacement,
    /// `%{name|script}` gives the output of `script`, which reads the value's words from standard
    /// input.
    Filter,
    /// `%{name@script}` gives the output of `script`, which gets the value's words as `$1`, `$2` and so
    /// on.
    Parameters,
    /// `${name:...}`. This form and the next two are shell syntax.
    ShellColon,
    /// `${name=...}`, the shell's syntax for assigning a default value.
    ShellAssignment,
    /// `${name[...]}`, the shell's syntax for an element of an array.
    ShellSubscript,
}

/// `expansion.unclosed`: a reference that lacks its closing brace extends to the end of the text.
#[derive(Clone, Copy, Debug)]
pub struct Reference<'a> {
    pub has_dollar: bool,
    pub name: &'a [u8],
    pub form: Form,
    /// All that follows the name, up to the end of the text that is being expanded.
    pub after_name: &'a [u8],
}

impl<'a> Reference<'a> {
    /// Finds the first reference in `text`. Returns the plain text before it, and the reference.
    pub fn find(text: &'a [u8], dialect: Dialect) -> Option<(&'a [u8], Reference<'a>)> {
        // `expansion.dollar`: below level 4, `${` opens a reference too.
        let start = text.windows(2).position(|pair| {
            pair == b"%{" || pair == b"${" && dialect.allows_dollar_references()
        })?;
        let has_dollar = text[start] == b'$';
        let inside = &text[start + 2..];
        // `expansion.no-scripts`: `|` and `@` normally start a script, as in `%{name|script}`. After
        // `${`, and in the oldest edition, they are ordinary bytes of the name.
        let has_scripts = !has_dollar && dialect.has_script_references();
        let form_of = |byte: u8| match byte {
            b'}' => Some(Form::Value),
            b'?' => Some(Form::Compare),
            b'+' => Some(Form::Replacement),
            // `expansion.dash-names`: `-` normally starts a fallback, as in `%{name-fallback}`. But in
            // a name that begins with `-`, such as `-debug-symbols`, every `-` is part of the name.
            b'-' if !inside.starts_with(b"-") => Some(Form::Fallback),
            b'|' if has_scripts => Some(Form::Filter),
            b'@' if has_scripts => Some(Form::Parameters),
            b':' if has_dollar => Some(Form::ShellColon),
            b'=' if has_dollar => Some(Form::ShellAssignment),
            b'[' if has_dollar => Some(Form::ShellSubscript),
            _ => None,
        };
        // `expansion.name`: the name runs up to the first operator. The first byte of the name is
        // never taken as an operator, which makes `%{?}` and `%{@}` possible.
        let (length, form) = (1..inside.len())
            .find_map(|index| Some((index, form_of(inside[index])?)))
            .unwrap_or((inside.len(), Form::Value));
        let (name, after_name) = inside.split_at(length);
        let reference = Reference { has_dollar, name, form, after_name };
        Some((&text[..start], reference))
    }

    /// Returns the text between the operator and the closing brace, and the text after that brace. For
    /// `%{A-x}y`, these are `x` and `y`.
    pub fn operand_and_rest(&self) -> (&'a [u8], &'a [u8]) {
        let after_operator = self.after_name.get(1..).unwrap_or_default();
        match self.form {
            Form::Value => (b"", after_operator),
            _ => split_outside_braces(after_operator, b'}'),
        }
    }

    /// Whether the name could be that of a shell variable.
    pub fn has_shell_name(&self, dialect: Dialect) -> bool {
        let is_name_byte = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
        let may_begin = |byte: &u8| !byte.is_ascii_digit() || dialect.keeps_positional_parameters();
        self.name.first().is_some_and(may_begin) && self.name.iter().all(is_name_byte)
    }
}

/// Returns the text before and after the first `separator` that is not inside a pair of braces.
pub fn split_outside_braces(text: &[u8], separator: u8) -> (&[u8], &[u8]) {
    let mut depth: usize = 0;
    for (index, &byte) in text.iter().enumerate() {
        if byte == separator && depth == 0 {
            return (&text[..index], &text[index + 1..]);
        }
        depth = depth_after(depth, byte);
    }
    (text, b"")
}

/// Returns the greatest depth to which braces are nested in `text`.
pub fn deepest_braces(text: &[u8]) -> usize {
    let mut depth: usize = 0;
    let mut deepest: usize = 0;
    for &byte in text {
        depth = depth_after(depth, byte);
        deepest = deepest.max(depth);
    }
    deepest
}

fn depth_after(depth: usize, byte: u8) -> usize {
    match byte {
        b'{' => depth + 1,
        b'}' => depth.saturating_sub(1),
        _ => depth,
    }
}
