//! Generates flat dependency graphs of object files. They are simple enough for `cargo bench` to
//! translate them for ninja and GNU make too.

use super::project::Project;

const HEADERS: usize = 100;
const HEADERS_OF_AN_OBJECT: usize = 5;

pub struct Object {
    pub name: String,
    /// The object's source file, followed by its headers.
    pub inputs: Vec<String>,
}

pub struct ObjectGraph {
    pub objects: Vec<Object>,
    /// The action of every object.
    pub action: &'static str,
    headers: Vec<String>,
    is_built: bool,
}

impl ObjectGraph {
    /// Returns `size` objects that are up to date, each with one source and five headers. Their action
    /// is `exit 1`, so a build fails if it wrongly decides that one of them is due.
    pub fn up_to_date(size: usize) -> ObjectGraph {
        let headers: Vec<String> = (0..HEADERS).map(|number| format!("h{number}.h")).collect();
        let object = |number: usize| {
            let mut inputs = vec![format!("f{number}.c")];
            for step in 0..HEADERS_OF_AN_OBJECT {
                inputs.push(headers[(number + 17 * step) % HEADERS].clone());
            }
            Object { name: format!("f{number}.o"), inputs }
        };
        ObjectGraph {
            objects: (0..size).map(object).collect(),
            action: "exit 1",
            headers,
            is_built: true,
        }
    }

    /// Returns `size` targets whose actions do nothing. The actions write no file, so they are all
    /// due in every run. The semicolon in the action forces GNU make to start a shell, as the other
    /// tools do.
    pub fn tiny_actions(size: usize) -> ObjectGraph {
        let object = |number: usize| Object { name: format!("t{number}"), inputs: Vec::new() };
        let objects = (0..size).map(object).collect();
        ObjectGraph { objects, action: ":;:", headers: Vec::new(), is_built: false }
    }

    /// Returns the graph as a project with a Mamfile. `last_lines` are inserted after the objects'
    /// rules.
    pub fn project(&self, last_lines: &str) -> Project {
        let mut project = Project::default();
        let mut mamfile = "make all virtual\n".to_owned();
        for header in &self.headers {
            mamfile += &format!("makp {header}\n");
            project.add(header, "");
        }
        let attributes = if self.is_built { "" } else { " dontcare" };
        for Object { name, inputs } in &self.objects {
            mamfile += &format!("make {name}{attributes}\n");
            if let [source, headers @ ..] = &inputs[..] {
                mamfile += &format!("\tmakp {source}\n");
                mamfile.extend(headers.iter().map(|header| format!("\tprev {header}\n")));
                project.add(source, "");
            }
            mamfile += &format!("\texec - {}\ndone\n", self.action);
            if self.is_built {
                project.add(name, "");
            }
        }
        project.add_mamfile("Mamfile", &format!("{mamfile}{last_lines}done\n"));
        project
    }
}
