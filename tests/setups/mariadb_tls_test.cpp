#include "tests/support/certificate.hpp"
#include "tests/support/with_mariadb.hpp"

using namespace troth;
using test::MariaDbServer;

namespace {

struct Certified {
  test::Authority authority;
  test::Authority stranger;
  test::Authority::Issued own = authority.issue("database", "IP:127.0.0.1");
  MariaDbServer server{
      {"--ssl-ca=" + authority.file(), "--ssl-cert=" + own.file(), "--ssl-key=" + own.key()}};
};

/// "encrypted", "plain", or the error.
std::string reach(test::World& world, const std::string& url) try {
  world.open();
  auto& m = world.manager().add<MariaDb>("m", url);
  return world.manager().run([&](Scope& tx) {
    const SqlResult cipher = tx.on(m).exec("SHOW STATUS LIKE 'Ssl_cipher'");
    return std::string{cipher[0][1].as<std::string>().empty() ? "plain" : "encrypted"};
  });
} catch (const MariaDbError& error) {
  return error.what();
}

}  // namespace

TEST_CASE("each ssl_mode verifies what it says, and a certificate can log in", "[mariadb_setups][tls]") {
  Certified site;
  test::WithMariaDb world{site.server};
  const std::string url = world.db_m.url() + "?";
  // The certificate does not have this name.
  const std::string misnamed = "mysql://troth:secret@localhost:" + std::to_string(site.server.port()) + "?";
  const std::string right = "ssl_ca=" + site.authority.file();
  const std::string wrong = "ssl_ca=" + site.stranger.file();
  const auto check_refusal = [](const std::string& answer) {
    CHECK_THAT(answer, Contains("cannot connect") && Contains("certificate") && !Contains("secret"));
  };

  CHECK(reach(world, url + "ssl_mode=disabled&" + right) == "plain");
  for (const std::string& options : {right, right + "&ssl_mode=VERIFY_IDENTITY",
                                     wrong + "&ssl_mode=preferred", wrong + "&ssl_mode=required"})
    CHECK(reach(world, url + options) == "encrypted");
  CHECK(reach(world, url + right + "&ssl_mode=verify_ca") == "encrypted");
  if (test::client_always_checks_names()) {
    check_refusal(reach(world, misnamed + right + "&ssl_mode=verify_ca"));
  } else {
    CHECK(reach(world, misnamed + right + "&ssl_mode=verify_ca") == "encrypted");
  }
  for (const std::string& each :
       {url + wrong, url + wrong + "&ssl_mode=verify_ca", url + "ssl_mode=verify_identity", misnamed + right,
        misnamed + right + "&ssl_mode=verify_identity"}) {
    CAPTURE(each);
    check_refusal(reach(world, each));
  }

  world.db_m.sql("CREATE USER holder REQUIRE SUBJECT '/CN=holder'");
  const auto as_holder = [&](const test::Authority::Issued& shown) {
    return reach(world, "mysql://holder@127.0.0.1:" + std::to_string(site.server.port()) + "?" + right +
                            "&ssl_cert=" + shown.file() + "&ssl_key=" + shown.key());
  };
  CHECK(as_holder(site.authority.issue("holder")) == "encrypted");
  check_refusal(as_holder(site.authority.issue("another")));
  CHECK_THAT(as_holder(site.stranger.issue("holder")), Contains("cannot connect"));

  world.db_m.sql("SET GLOBAL require_secure_transport = ON");
  CHECK_THAT(reach(world, url + "ssl_mode=disabled"), Contains("TLS") || Contains("ssl_ca="));
}

TEST_CASE("a url that requires TLS tells nothing to a server that has none", "[mariadb_setups][tls]") {
  const test::Authority authority;
  MariaDbServer server{test::is_mysql() ? Strings{"--tls-version="} : Strings{}};
  test::WithMariaDb world{server};
  for (const std::string& options :
       Strings{"ssl_mode=required", "ssl_mode=verify_ca&ssl_ca=" + authority.file(),
               "ssl_ca=" + authority.file()})
    CHECK_THAT(reach(world, world.url_m + "?" + options), Contains("does not support it"));
  CHECK_THAT(world.relay.take_requests(), !Contains("troth"));
  CHECK(reach(world, world.url_m + "?ssl_mode=preferred") == "plain");
}

TEST_CASE("over TLS, a timeout still ends a MariaDB statement, and a prepare that gets no answer",
          "[mariadb_setups][tls]") {
  Certified site;
  test::WithMariaDb world{site.server};
  world.url_m += "?connect_timeout=2&ssl_ca=" + site.authority.file();
  world.pool.reply_timeout = 1s;
  static_cast<void>(world.m());
  world.transfer(1);
  CHECK_THAT(world.relay.take_requests(), !Contains("XA PREPARE"));

  CHECK_THROWS_AS(world.run({.timeout = 300ms}, "SELECT SLEEP(3600)"), TimedOut);
  CHECK_THROWS_AS(world.manager().run([&](Scope&) {
    world.put_both(2);
    world.relay.set_silent(true);
  }),
                  RolledBack);
  CHECK(world.db_a.prepared().empty());
  world.relay.set_silent(false);
  CHECK(eventually([&] { return world.manager().recover().clean(); }));
  CHECK(world.db_m.keys() == Keys{1});
}
