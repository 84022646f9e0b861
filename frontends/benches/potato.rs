//! Times `mamfrom potato` side by side with the real Potato Make. `POTATO_ORIGINAL` names the
//! folder that contains the real program's `potato/` folder.

mod turns;

use std::process::Command;
use std::{env, fs, io};

use tempfile::TempDir;

const RECIPES: usize = 1_000;

fn main() -> io::Result<()> {
    let Ok(original) = env::var("POTATO_ORIGINAL") else {
        println!("Set POTATO_ORIGINAL to compare with the real Potato Make.");
        return Ok(());
    };
    for (work, command) in [("a built-in command", ": >"), ("a program", "touch")] {
        let folder = TempDir::new()?;
        let names: String = (0..RECIPES).map(|number| format!(" \"t{number}\"")).collect();
        let mut script =
            format!("(use-modules (potato make))\n(initialize)\n(: \"all\" '({names}))\n");
        // No recipe creates its target, so every round runs all the recipes.
        script.extend(
            (0..RECIPES)
                .map(|number| format!("(: \"t{number}\" '() \"{command} {number}.out\")\n")),
        );
        fs::write(folder.path().join("makefile.scm"), script + "(execute)\n")?;
        let cache = format!("XDG_CACHE_HOME={}", folder.path().display());
        let theirs = ["env", &cache, "guile", "-L", &original, "-s", "makefile.scm"];
        // Run the real Potato Make once before timing it, so that Guile has already compiled the
        // library and the script.
        Command::new(theirs[0]).args(&theirs[1..]).current_dir(&folder).output()?;
        let ours = [env!("CARGO_BIN_EXE_mamfrom"), "potato", "makefile.scm"];
        let work = format!("1,000 recipes of {work}, over Potato Make");
        turns::report(&work, (&ours, folder.path()), (&theirs, folder.path()))?;
    }
    Ok(())
}
