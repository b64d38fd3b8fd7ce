#include "tests/support/catch.hpp"
#include "tests/support/mariadb.hpp"
#include "tests/support/process.hpp"
#include "tests/support/servers.hpp"

#include <cctype>

using test::program;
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
  for (const auto& page : test::fs::directory_iterator{source("docs")}) {
    if (page.path().extension() == ".md") all.push_back(page);
  }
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

/// The lines of a page, without its blocks of code.
Strings prose_of(const test::fs::path& page) {
  Strings prose;
  bool is_code = false;
  for (const std::string& line : test::lines_after("", read_file(page))) {
    const bool is_fence = line.find("```") != std::string::npos;
    if (is_fence) is_code = !is_code;
    if (!is_fence && !is_code) prose.push_back(line);
  }
  return prose;
}

Strings links_of(const test::fs::path& page) {
  Strings links;
  for (const std::string& line : prose_of(page)) {
    for (const std::string& link : pieces_after("](", ")", line)) links.push_back(link);
  }
  return links;
}

/// The anchor that GitHub gives each heading.
Strings anchors_of(const test::fs::path& page) {
  Strings anchors;
  for (const std::string& line : prose_of(page)) {
    if (!line.starts_with('#')) continue;
    std::string& anchor = anchors.emplace_back();
    for (const char each : line.substr(line.find(' ') + 1)) {
      const int character = static_cast<unsigned char>(each);
      if (std::isalnum(character) != 0 || each == '_') anchor += static_cast<char>(std::tolower(character));
      if (each == ' ' || each == '-') anchor += '-';
    }
  }
  return anchors;
}

const char* const accounts =
    "CREATE TABLE accounts AS SELECT 1 AS id, 0 AS balance UNION SELECT 2 AS id, 0 AS balance";
const char* const balances = "SELECT balance FROM accounts ORDER BY id";

/// What bash offers for the last of the words.
Strings completions(const Strings& words) {
  Strings command{
      "/bin/bash", "-c",
      R"(source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _troth "$1"; printf '%s\n' "${COMPREPLY[@]}")",
      source("tools/troth/completion.bash"), program("troth")};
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

TEST_CASE("each link in the docs leads to a file, and to a heading if it names one", "[docs]") {
  for (const test::fs::path& page : pages()) {
    for (const std::string& link : links_of(page)) {
      CAPTURE(page, link);
      const std::size_t hash = link.find('#');
      const test::fs::path target = hash == 0 ? page : page.parent_path() / link.substr(0, hash);
      REQUIRE(test::fs::exists(target));
      if (hash != std::string::npos)
        CHECK_THAT(anchors_of(target), Catch::VectorContains(link.substr(hash + 1)));
    }
  }
}

TEST_CASE("the README links to each page", "[docs]") {
  const Strings links = links_of(source("README.md"));
  for (const auto& page : test::fs::directory_iterator{source("docs")}) {
    CHECK_THAT(links, Catch::VectorContains("docs/" + page.path().filename().string()));
  }
}

TEST_CASE("the index has each public header", "[docs]") {
  const Strings links = links_of(source("docs/headers.md"));
  for (const auto& header : test::fs::directory_iterator{source("include/troth")}) {
    CHECK_THAT(links, Catch::VectorContains("../include/troth/" + header.path().filename().string()));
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

TEST_CASE("the scopes of the manual commit and roll back as it says", "[examples]") {
  const test::TemporaryFolder folder;
  const test::Finished result = test::run({program("scopes"), folder.path()});
  CHECK(result.status == 0);
  CHECK(result.out ==
        "honey is ordered\n"
        "shipments: water tea coffee bread butter salt fish chips milk honey\n"
        "restock: jam\n"
        "audit: asked for oysters\n");
}

TEST_CASE("the example of PostgreSQL writes its rows and relays its message", "[examples]") {
  test::Database db{test::PostgresServer::shared(0)};
  db.sql(accounts);
  const test::Finished result = test::run({program("postgres_example"), db.url()});
  INFO(result.err);
  CHECK(result.status == 0);
  CHECK(result.out == "balance 100\ndeposits: 5 to account 2\n");
  CHECK(db.sql(balances) == Strings{"60", "45"});
}

TEST_CASE("the example of MariaDB reads back what it wrote", "[examples][mariadb]") {
  const test::TemporaryFolder folder;
  test::MariaDatabase db;
  db.sql(accounts);
  CHECK(test::run({program("mariadb_example"), db.url(), folder / "journal"}).out == "balance 100\n");
  CHECK(db.sql(balances) == Strings{"70", "30"});
}

TEST_CASE("the manual's answer to InDoubt moves the money once", "[examples]") {
  const test::TemporaryFolder folder;
  test::PostgresServer server;
  test::Database a{server};
  test::Database b{test::PostgresServer::shared(0)};
  a.sql(accounts);
  b.sql(accounts);
  a.sql("CREATE TABLE requests (id text PRIMARY KEY, transaction text, answer text)");
  b.sql("CREATE TABLE credits (transaction text)");
  test::write_file(folder / "troth.toml",
                   "journal = {resource = 'a'}\n"
                   "resources.a = {type = 'postgres', url = '" +
                       a.url() +
                       "'}\n"
                       "resources.b = {type = 'postgres', url = '" +
                       b.url() + "'}\n");
  const Strings request{program("in_doubt"), folder / "troth.toml", "first"};

  // The commit that holds the decision waits for the test, and its server crashes meanwhile.
  a.sql(
      "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS "
      "'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';"
      "CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON requests INITIALLY DEFERRED "
      "FOR EACH ROW EXECUTE FUNCTION hold();"
      "SELECT pg_advisory_lock(1)");
  test::Process first{request};
  REQUIRE(eventually([&] { return a.waiting_for("Lock") == 1; }));
  server.tell("crash");
  CHECK(first.wait() == 0);
  CHECK_THAT(first.err(), Contains("in doubt"));
  CHECK_THAT(first.out(), Contains("not known yet"));
  CHECK_THAT(test::run(request).out, Contains("not known yet"));

  server.tell("start");
  for (int repeat = 0; repeat < 2; ++repeat) {
    CHECK(test::run(request).out == "done\n");
    CHECK(a.sql(balances) == Strings{"-10", "0"});
    CHECK(b.sql(balances) == Strings{"10", "0"});
  }

  CHECK(b.sql("TABLE credits") == a.sql("SELECT transaction FROM requests"));

  // A refusal is final, also once its reason is gone.
  const Strings refused{program("in_doubt"), folder / "troth.toml", "second"};
  a.sql("ALTER TABLE accounts ADD CONSTRAINT floor CHECK (balance >= -10)");
  CHECK(test::run(refused).out == "refused\n");
  a.sql("ALTER TABLE accounts DROP CONSTRAINT floor");
  CHECK(test::run(refused).out == "refused\n");
}
