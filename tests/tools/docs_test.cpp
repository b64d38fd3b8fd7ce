#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

using test::read_file;
using test::source;

namespace {

/// The lines between the comments "[name]" and "[end]" without their indent, or else the whole file.
std::string snippet(const std::string& file, const std::string& name) {
  std::string text = read_file(source(file));
  if (name.empty()) return text;
  const std::string comment = file.ends_with("CMakeLists.txt") ? "# [" : "// [";
  const std::size_t mark = text.find(comment + name + "]\n");
  REQUIRE(mark != std::string::npos);
  const std::size_t indent = mark - text.rfind('\n', mark) - 1;
  const std::size_t start = text.find('\n', mark) + 1;
  std::string lines;
  for (const std::string& line :
       test::lines_after("", text.substr(start, text.find(comment + "end]", start) - start))) {
    lines += line.substr(std::min(indent, line.size())) + '\n';
  }
  return lines;
}

std::vector<test::fs::path> pages() {
  std::vector<test::fs::path> all{source("README.md"), source("CONTRIBUTING.md")};
  for (const auto& page : test::fs::directory_iterator{source("docs")}) all.push_back(page);
  return all;
}

/// Each piece of the text that follows `before`, up to the next of the characters `ends`.
Strings pieces_after(const std::string& before, const char* ends, const std::string& text) {
  Strings pieces;
  for (std::size_t at = text.find(before); at != std::string::npos; at = text.find(before, at)) {
    at += before.size();
    pieces.push_back(text.substr(at, text.find_first_of(ends, at) - at));
  }
  return pieces;
}

/// What bash offers for the last of the words.
Strings completions(const Strings& words) {
  Strings command{
      "/bin/bash", "-c",
      R"(source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _troth "$1"; printf '%s\n' "${COMPREPLY[@]}")",
      source("tools/troth/completion.bash"), test::program("troth")};
  command.insert(command.end(), words.begin(), words.end());
  return test::lines_after("", test::run(command).out);
}

}  // namespace

TEST_CASE("each C++ or CMake snippet in the docs is part of an example", "[docs]") {
  const std::string fence = GENERATE("```cpp\n", "```cmake\n");
  for (const test::fs::path& page : pages()) {
    const std::string text = read_file(page);
    for (std::size_t at = text.find(fence); at != std::string::npos; at = text.find(fence, at + 1)) {
      const std::size_t comment = text.rfind("<!-- ", at) + 5;
      const std::string origin = text.substr(comment, text.find(" -->\n" + fence, comment) - comment) + ": ";
      const std::size_t colon = origin.find(": ");
      const std::string name = origin.substr(colon + 2, origin.find(": ", colon + 2) - colon - 2);
      const std::size_t start = text.find('\n', at) + 1;
      CAPTURE(page, origin);
      CHECK(text.substr(start, text.find("```", start) - start) == snippet(origin.substr(0, colon), name));
    }
  }
}

TEST_CASE("each link in the docs leads to a file", "[docs]") {
  for (const test::fs::path& page : pages()) {
    for (const std::string& link : pieces_after("](", ")#", read_file(page))) {
      if (link.find(' ') != std::string::npos) continue;  // A lambda's parameters.
      CAPTURE(page, link);
      CHECK(test::fs::exists(page.parent_path() / link));
    }
  }
}

TEST_CASE("the reference has every key that the config reader asks for", "[docs]") {
  const std::string reference = read_file(source("docs/configuration.md"));
  std::string code;
  for (const auto& file : test::fs::directory_iterator{source("config")}) code += read_file(file);
  for (const char* folder : {"resources", "journal"}) {
    for (const auto& file : test::fs::recursive_directory_iterator{source(folder)}) {
      if (file.path().stem() == "settings") code += read_file(file);
    }
  }
  std::size_t keys = 0;
  for (const std::string reader : {"text", "texts", "flag", "count", "duration", "path"}) {
    for (const std::string& call : {"." + reader + "(\"", ">" + reader + "(\"", "::" + reader + ", \""}) {
      for (const std::string& key : pieces_after(call, "\"", code)) {
        CHECK_THAT(reference, Contains("`" + key + "`"));
        ++keys;
      }
    }
  }
  CHECK(keys > 30);
}

TEST_CASE("bash completes each command and option, and the man page has them", "[docs]") {
  std::string manual = read_file(source("tools/troth/troth.1"));
  std::erase(manual, '\\');
  const std::string operations = read_file(source("docs/operations.md"));
  CHECK(completions({"re"}) == Strings{"recover", "resolve", "retry", "requeue"});
  CHECK(completions({"--json", "recover", "--d"}) == Strings{"--dry-run"});
  for (const std::string& command : completions({""})) {
    CHECK_THAT(manual, Contains(command));
    CHECK_THAT(operations, Contains("| `troth " + command));
    for (const std::string& option : completions({command, "--"})) CHECK_THAT(manual, Contains(option));
  }
}
