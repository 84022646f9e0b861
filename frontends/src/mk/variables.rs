//! mk's variables, and the expansion of text into words. The value of a variable is a list of
//! words.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bstr::ByteSlice;
use indexmap::IndexMap;

use super::syntax::{Syntax, SyntaxError, Token};
use crate::emit::phrase::Phrase;
use crate::error::Result;
use crate::script::{Script, command_words, may_call};
use crate::source::{Environment, MAX_BYTES, Output, World, variables_of};

/// The variables that mk sets for each recipe. They do not exist while the mkfile is being read.
#[rustfmt::skip]
pub const RECIPE_VARIABLES: [&str; 18] = [
    "target", "prereq", "stem", "alltarget", "newprereq", "newmember", "nproc", "pid",
    "stem0", "stem1", "stem2", "stem3", "stem4", "stem5", "stem6", "stem7", "stem8", "stem9",
];
const MAX_SUBSTITUTION_DEPTH: usize = 50;
/// The memory overhead of one word, which counts towards the limits on expansion.
const WORD_BYTES: usize = 32;

pub type Words = Vec<Vec<u8>>;

/// Where the current value of a variable came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setter {
    Environment,
    Mk,
    Mkfile,
    CommandLine,
}

pub struct Variable {
    pub words: Words,
    pub setter: Setter,
    pub is_exported: bool,
}

pub struct Variables {
    pub all: IndexMap<Vec<u8>, Variable>,
    /// The variables that the current line of the mkfile has used. `--emit` needs them. The key is the
    /// name. The entry holds the value if it came from the environment, and `None` otherwise.
    pub used: RefCell<BTreeMap<Vec<u8>, Option<Vec<u8>>>>,
    bytes_expanded: Cell<usize>,
}

impl Variables {
    pub fn new(mut environment: Environment) -> Variables {
        environment.retain(|name, _| !RECIPE_VARIABLES.map(str::as_bytes).contains(&&name[..]));
        let variable =
            |value| Variable { words: vec![value], setter: Setter::Environment, is_exported: true };
        let all = environment.into_iter().map(|(name, value)| (name, variable(value))).collect();
        Variables { all, used: RefCell::default(), bytes_expanded: Cell::new(0) }
    }

    /// Sets a variable, and returns whether the assignment took effect. It has no effect if the
    /// command line has set the variable, unless this assignment is from the command line too.
    pub fn set(&mut self, name: &[u8], words: Words, setter: Setter) -> bool {
        let fresh = || Variable { words: Words::new(), setter, is_exported: true };
        let variable = self.all.entry(name.to_vec()).or_insert_with(fresh);
        let takes_effect = variable.setter != Setter::CommandLine || setter == Setter::CommandLine;
        if takes_effect {
            variable.words = words;
            variable.setter = setter;
        }
        takes_effect
    }

    /// Performs `NAME=$NAME MORE` or `NAME=MORE $NAME` in place. Copying the old words would make a
    /// long series of such assignments take quadratic time. Returns false, and leaves the variable
    /// unchanged, if `value` has another form or the old value is not from a mkfile.
    pub fn extend(
        &mut self,
        name: &[u8],
        value: &[u8],
        syntax: Syntax,
    ) -> Result<bool, SyntaxError> {
        if self.all.get(name).is_none_or(|variable| variable.setter != Setter::Mkfile) {
            return Ok(false);
        }
        let mut tokens = syntax.tokens(value)?;
        while tokens.pop_if(|token| matches!(token, Token::Blank)).is_some() {}
        let start = tokens.iter().take_while(|token| matches!(token, Token::Blank)).count();
        let (more, place) = match &tokens[start..] {
            [Token::Variable(old), Token::Blank, more @ ..] if *old == name => {
                (more, self.get(name).len())
            }
            [more @ .., Token::Blank, Token::Variable(old)] if *old == name => (more, 0),
            _ => return Ok(false),
        };
        let more = self.words_of_tokens(more, syntax, 0)?;
        drop(self.all[name].words.splice(place..place, more));
        Ok(true)
    }

    /// Returns the words of the variable `name`, and records the use in `used`.
    pub fn get(&self, name: &[u8]) -> &[Vec<u8>] {
        let variable = self.all.get(name).filter(|variable| variable.words != [b""]);
        let inherited = variable.filter(|variable| variable.setter == Setter::Environment);
        self.used
            .borrow_mut()
            .insert(name.to_vec(), inherited.map(|variable| variable.words.concat()));
        variable.map_or(&[], |variable| &variable.words)
    }

    pub fn number(&self, name: &str) -> Option<usize> {
        self.all.get(name.as_bytes())?.words.first()?.trim_ascii().to_str().ok()?.parse().ok()
    }

    /// Returns the environment for a shell that will run `code`. If the code may call `mk`, this
    /// function makes sure that a program called `mk` can be found through `PATH`.
    pub fn environment(
        &self,
        world: &dyn World,
        syntax: Syntax,
        code: &[u8],
    ) -> Result<Environment> {
        let exported = self.all.iter().filter(|(_, variable)| variable.is_exported);
        let mut environment: Environment = exported
            .filter_map(|(name, variable)| syntax.exported(name, &variable.words))
            .collect();
        if self.command_words(code).iter().any(|word| may_call(word, "mk")) {
            let search_path =
                environment.entry(b"PATH".to_vec()).or_insert(b"/usr/bin:/bin".to_vec());
            *search_path = world.path_with_mk(search_path)?;
        }
        Ok(environment)
    }

    /// Splits the shell code `code` into approximate words, and replaces each word that refers to a
    /// variable with the words of that variable.
    pub fn command_words(&self, code: &[u8]) -> Words {
        let code = code.replace("${", "$");
        let words = command_words(&code).flat_map(|word| {
            let variable = word.strip_prefix(b"$").and_then(|name| self.all.get(name));
            variable.map_or_else(|| vec![word.to_vec()], |variable| variable.words.clone())
        });
        words.collect()
    }

    pub fn output_of(&self, world: &dyn World, shell: &[Vec<u8>], code: &[u8]) -> Result<Output> {
        let environment = self.environment(world, Syntax::of(shell), code)?;
        let shell = [shell, &[b"-c".to_vec()]].concat();
        world.output_of(Script { shell, code, variables: variables_of(&environment) })
    }

    pub fn words(&self, text: &[u8], syntax: Syntax) -> Result<Words, SyntaxError> {
        self.words_within(text, syntax, 0)
    }

    fn words_within(
        &self,
        text: &[u8],
        syntax: Syntax,
        depth: usize,
    ) -> Result<Words, SyntaxError> {
        self.words_of_tokens(&syntax.tokens(text)?, syntax, depth)
    }

    /// Expands `tokens` into words. Text directly next to a variable reference is joined to the
    /// first or last word of the variable's value.
    fn words_of_tokens(
        &self,
        tokens: &[Token],
        syntax: Syntax,
        depth: usize,
    ) -> Result<Words, SyntaxError> {
        let mut words = Words::new();
        let mut open = Vec::new();
        let mut size = 0;
        for token in tokens {
            let substituted;
            let list = match token {
                Token::Blank => &[Vec::new(), Vec::new()][..],
                Token::Text(text) => std::slice::from_ref(text),
                Token::Variable(name) => self.get(name),
                Token::Substitution(name, patterns) => {
                    substituted = self.substitute(name, patterns, syntax, depth + 1)?;
                    &substituted
                }
            };
            for (index, word) in list.iter().enumerate() {
                if index > 0 && !open.is_empty() {
                    words.push(std::mem::take(&mut open));
                }
                self.spend(&mut size, word.len() + WORD_BYTES)?;
                open.extend(word);
            }
        }
        if !open.is_empty() {
            words.push(open);
        }
        Ok(words)
    }

    /// Counts `bytes` of expanded text. They are added to `size`, the count for the current line, and
    /// to the count for all lines. Fails if either count exceeds its limit.
    fn spend(&self, size: &mut usize, bytes: usize) -> Result<(), SyntaxError> {
        *size += bytes;
        self.bytes_expanded.update(|spent| spent + bytes);
        if *size > MAX_BYTES || self.bytes_expanded.get() > 8 * MAX_BYTES {
            return Err(
                "variables expand to too much: the limit is 64 MiB a line, and 512 MiB in all"
                    .to_owned(),
            );
        }
        Ok(())
    }

    /// Expands `${name:A%B=C%D}`, where `patterns` is `A%B=C%D`. A word matches if it begins with
    /// `A` and ends with `B`, and the text between them is its stem. Each matching word is replaced
    /// with `C`, the stem and `D`, joined together. The word is kept unchanged if it does not
    /// match, or if that replacement would be empty.
    fn substitute(
        &self,
        name: &[u8],
        patterns: &[u8],
        syntax: Syntax,
        depth: usize,
    ) -> Result<Words, SyntaxError> {
        if depth > MAX_SUBSTITUTION_DEPTH {
            return Err(format!(
                "substitutions are nested more than {MAX_SUBSTITUTION_DEPTH} deep"
            ));
        }
        let split = |text, wanted: &[u8]| -> Result<(&[u8], Option<&[u8]>), SyntaxError> {
            Ok(syntax
                .find(text, wanted)?
                .map_or((text, None), |at| (&text[..at], Some(&text[at + 1..]))))
        };
        let (from, to) = split(patterns, b"=")?;
        let (a, b) = split(from, b"%&")?;
        let (c, d) = split(to.unwrap_or_default(), b"%&")?;
        let words =
            |text: Option<&[u8]>| self.words_within(text.unwrap_or_default(), syntax, depth);
        let or_empty = |words: Words| if words.is_empty() { vec![Vec::new()] } else { words };
        let starts = or_empty(words(Some(a))?);
        let ends = or_empty(words(b)?);
        let before = words(Some(c))?;
        let after = words(d)?;
        let mut results = Words::new();
        let mut size = 0;
        for word in self.get(name) {
            let rest = starts.iter().find_map(|start| word.strip_prefix(&start[..]));
            let stem =
                rest.and_then(|rest| ends.iter().find_map(|end| rest.strip_suffix(&end[..])));
            let mut new = if stem.is_some() { before.clone() } else { Words::new() };
            if d.is_some()
                && let Some(stem) = stem
            {
                let middle = [
                    &new.pop().unwrap_or_default()[..],
                    stem,
                    after.first().map_or(&[], |first| first),
                ]
                .concat();
                new.extend(
                    [middle]
                        .into_iter()
                        .chain(after.iter().skip(1).cloned())
                        .filter(|word| !word.is_empty()),
                );
            }
            if new.is_empty() && (stem.is_none() || to.is_none() || d.is_some()) {
                new.push(word.clone());
            }
            for word in &new {
                self.spend(&mut size, word.len() + WORD_BYTES)?;
            }
            results.extend(new);
        }
        Ok(results)
    }

    /// Converts `text` to a `Phrase`, the mix of text and variable references that `--emit` writes to
    /// a Mamfile. A plain reference such as `$CC` is left for the shell to expand when the Mamfile
    /// runs. A substitution such as `${SRC:%.c=%.o}` is expanded now.
    pub fn phrase(&self, text: &[u8], syntax: Syntax) -> Result<Phrase, SyntaxError> {
        let mut tokens = syntax.tokens(text.trim_ascii())?;
        tokens.dedup_by(|one, other| matches!((one, other), (Token::Blank, Token::Blank)));
        let is_text =
            |at: usize| matches!(tokens.get(at), Some(Token::Text(text)) if !text.is_empty());
        let mut phrase = Phrase::of(b"");
        for (at, token) in tokens.iter().enumerate() {
            match token {
                Token::Blank if is_text(at.saturating_sub(1)) && is_text(at + 1) => {
                    phrase.push_text(b" ")
                }
                Token::Blank => phrase.push_gap(),
                Token::Text(text) => phrase.push_text(text),
                Token::Variable(name) => {
                    let words = self.get(name);
                    phrase.push_variable(name, || words.join(&b' '));
                }
                Token::Substitution(name, patterns) => {
                    phrase.push_text(&self.substitute(name, patterns, syntax, 1)?.join(&b' '))
                }
            }
        }
        Ok(phrase)
    }
}
