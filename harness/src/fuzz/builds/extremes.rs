//! Generates extreme values that C programs often get wrong. They come from the table in
//! `docs/extremes.md`.
//!
//! The original `mamake` has small limits, which is the deviation `small-limits`. All these values
//! are within those limits, so the generator may use them under every profile.

use super::{BuildGenerator, Choices};

/// Lengths around the usual sizes of a fixed buffer.
const LENGTHS: [usize; 12] = [63, 64, 65, 127, 128, 255, 256, 257, 511, 512, 1023, 1025];

/// Dates in the format of `touch -t`. One is long ago, two are on either side of 2^31 seconds since
/// 1970, one is a few years after that, and one is beyond 2^32 seconds.
const DATES: [&str; 5] =
    ["198001020304", "203801180000", "203801200000", "204101020304", "210701020304"];

impl BuildGenerator<'_> {
    pub(super) fn choose_extreme_names(&mut self, choices: &mut Choices) {
        if choices.chance(15) {
            self.draft.add_feature("extreme names");
            // The filler is the middle part of every rule name. If it is long, the names differ only
            // in their last bytes.
            self.name_filler = match choices.below(4) {
                0 => "%s%n".to_owned(),
                1 => "é".to_owned(),
                2 => "n".repeat(70),
                _ => "n".repeat(230),
            };
        }
        if choices.chance(15) {
            self.draft.add_feature("extreme roots");
            let folder = match choices.below(3) {
                0 => "%s%né".to_owned(),
                1 => "r".repeat(100),
                _ => ["r".repeat(200), "o".repeat(200), "t".repeat(150)].join("/"),
            };
            self.install_root = format!("{folder}/install");
            self.package_root = format!("{folder}/package");
            self.export(&format!("INSTALLROOT={{{{root}}}}/{}", self.install_root));
            self.export(&format!("PACKAGEROOT={{{{root}}}}/{}", self.package_root));
        }
    }

    /// Generates lines that store a text in a variable and use it in an action. The text has `printf`
    /// format specifiers, unusual bytes, or a length close to a common buffer size.
    pub(super) fn extreme_text(&mut self, choices: &mut Choices) {
        self.draft.add_feature("extreme text");
        let text = match choices.below(4) {
            0 => "%s%n%d%%".to_owned(),
            1 => "{{xff}}{{x80}}{{xa0}}{{x01}}".to_owned(),
            _ => format!("{{{{repeat {}}}}}x{{{{end}}}}", choices.one_of(LENGTHS)),
        };
        self.mamfile.names_used += 1;
        let name =
            format!("E{}{}", "e".repeat(choices.one_of([0, 70, 300])), self.mamfile.names_used);
        self.write(&format!("setv {name} {text}"));
        self.exec(&format!("printf '%s\\n' '%{{{name}}}' '%{{{name}-none}}' '%{{U-{text}}}'"));
    }

    /// Writes a rule with up to 257 prerequisites, which is more than a one-byte counter can hold.
    pub(super) fn many_prerequisites(&mut self, choices: &mut Choices) {
        self.draft.add_feature("many prerequisites");
        self.mamfile.names_used += 1;
        let variables: String = self.loops().map(|(name, _)| format!("%{{{name}}}")).collect();
        let stem = format!("m{}{variables}_", self.mamfile.names_used);
        let count = choices.one_of([17, 65, 257]);
        self.open_virtual_rule();
        self.write(&format!("loop k{{{{repeat {count}}}}} {{{{n}}}}{{{{end}}}}"));
        self.write(&format!("  makp {stem}%{{k}} dontcare"));
        self.write("done");
        self.exec("echo %{^}");
        self.close();
    }

    pub(super) fn set_extreme_mtime(&mut self, choices: &mut Choices) {
        let Some(file) = choices.among(&self.sources) else { return };
        self.draft.add_feature("extreme date");
        self.draft.steps.push(format!("touch '{file}'"));
        // If the system cannot represent the date, `touch` fails and leaves the file unchanged. That
        // happens for both implementations, so the failure is ignored.
        let date = choices.one_of(DATES);
        self.draft.steps.push(format!("shell touch -t {date} '{{{{root}}}}/{file}' || :"));
    }
}
