#include "config/plan.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

#include <troth/config.hpp>

#include <cstdlib>

using namespace troth;

namespace {

struct ConfigFile {
  config::Plan read(const std::string& text) {
    test::write_file(file, text);
    return config::read_plan(file, {});
  }
  std::string refusal(const std::string& text) {
    test::write_file(file, text);
    std::string message = message_of<ConfigError>([&] { (void)open(file); });
    CHECK(!test::fs::exists(folder / "j"));
    return message;
  }

  test::TemporaryFolder folder;
  test::fs::path file = folder / "troth.toml";
  std::string journal = "[journal]\npath = 'j'\n";
  std::string database =
      journal + "[resources.a]\ntype = 'postgres'\nurl = 'postgresql://app:hunter2@db/x'\n";
};

}  // namespace

TEST_CASE_METHOD(ConfigFile, "a config builds its resources in order, with paths from the file", "[config]") {
  ::setenv("TROTH_TEST_NAME", "shop ${NOT_EXPANDED}", 1);
  test::write_file(file, "name = '${TROTH_TEST_NAME}'\n" + journal +
                             "[resources.z]\ntype = 'queue'\npath = '${TROTH_TEST_UNSET:dä ta}/z'\n"
                             "[resources.y]\ntype = 'queue'\npath = 'y'\n");
  const Manager manager = open(file);
  CHECK(manager.name() == "shop ${NOT_EXPANDED}");
  CHECK(manager.resources().front()->name() == "z");
  CHECK(test::fs::exists(folder / "dä ta/z/TROTH"));
}

TEST_CASE_METHOD(ConfigFile, "each mistake gets its line and cause, and creates nothing", "[config]") {
  CHECK_THAT(refusal(database + "pol = 3\n"),
             Contains("troth.toml:6: unknown key \"pol\"") && Contains("mean \"pool\""));
  CHECK_THAT(refusal(database + "pool = 0\n"),
             Contains(":6: resources.a.pool must be a whole number from 1"));
  CHECK_THAT(refusal(database + "pool_wait = 30\n"), Contains("with a unit"));
  CHECK_THAT(refusal(database + "[resources.a]\n"), Contains(":6:") && Contains("redefine"));
  CHECK_THAT(refusal("[jornal]\npath = 'j'\n"), Contains("mean \"journal\""));
  CHECK_THAT(refusal("[journal]\npth = 'j'\n"), Contains(":2:") && Contains("mean \"path\""));
  CHECK_THAT(refusal("name = 'x'\n"), Contains("no [journal]"));
  CHECK_THAT(refusal(journal + "[resources.a]\ntype = 'postgress'\n"), Contains("mean \"postgres\""));
  CHECK_THAT(refusal(journal + "[resources.a]\ntype = 'oracle'\n"), Contains("does not know"));
  CHECK_THAT(refusal(journal + "[resources.a]\ntype = 'queue'\npath = './j'\n"), Contains("already in use"));
  CHECK_THAT(refusal("name = '${TROTH_TEST_UNSET}'\n" + journal), Contains("variable TROTH_TEST_UNSET"));
  CHECK_THAT(refusal("x = " + std::string(5000, '[')), Contains("nested"));
  CHECK_THAT(refusal(journal + std::string(2'000'000, '#')), Contains("1 MiB"));
  for (const char* url :
       {"'http://app:hunter2@db'", "postgresql://app:hunter2@db", "\"postgresql://app:hunter2${@db\""}) {
    CHECK_THAT(refusal(journal + "[resources.a]\ntype = 'postgres'\nurl = " + url),
               Contains(":5:") && !Contains("hunter2"));
  }
}

TEST_CASE_METHOD(ConfigFile, "a file reads the same however it was saved", "[config]") {
  const std::u16string text =
      u"name = 'é😀'\r\nrecovery_interval = ' 1.5 S'\r\nmax_nesting = '7'\r\n"
      u"max_batch_members = 5\r\nmax_batch_bytes = 600\r\nbatch_patience = '7ms'\r\n[journal]\r\npath = "
      u"'~/j'\r\n"
      u"[resources.a]\r\ntype = 'PostgreSQL'\r\nurl = 'host=db'\r\n";
  std::string little;
  std::string big;
  for (const char16_t unit : text) {
    little += {static_cast<char>(unit), static_cast<char>(unit >> 8U)};
    big += {static_cast<char>(unit >> 8U), static_cast<char>(unit)};
  }
  const std::string utf8 = test::fs::path{text}.string();
  for (const std::string& bytes :
       {utf8, "\xef\xbb\xbf" + utf8, little, "\xff\xfe" + little, big, "\xfe\xff" + big}) {
    const config::Plan plan = read(bytes);
    CHECK(plan.manager.name == "é😀");
    CHECK(plan.manager.recovery_interval == 1500ms);
    CHECK(plan.manager.max_nesting == 7);
    CHECK(plan.manager.max_batch_members == 5);
    CHECK(plan.manager.max_batch_bytes == 600);
    CHECK(plan.manager.batch_patience == 7ms);
    CHECK(plan.journal == test::fs::path{std::getenv("HOME")} / "j");
    CHECK(plan.resources.at(0).build);
  }
}
