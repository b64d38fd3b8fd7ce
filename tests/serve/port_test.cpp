#include "resources/service/wire/client.hpp"
#include "resources/service/wire/signing.hpp"
#include "tests/serve/two_services.hpp"
#include "tests/support/certificate.hpp"

#include <list>

using namespace troth;

namespace {

/// A connection that speaks for itself.
class Raw {
 public:
  explicit Raw(int port)
      : channel_(block_on(net::Socket::connect("127.0.0.1", port, after(30s), nullptr)), nullptr) {}

  void send(const std::string& bytes) { block_on(channel_.send(bytes, {after(30s)})); }
  unsigned status() { return block_on(read_http_reply(channel_, {after(30s)})).status; }

 private:
  wire::Channel channel_;
};

std::string signed_request(const std::string& action, const std::string& body, const std::string& secret) {
  return text_of(
      wire::HttpRequest{.target = "/troth/1/" + action,
                        .signature = wire::sign(secret, "request", wire::signed_part(action, body)),
                        .body = body},
      "test");
}

wire::Reply ask(int port, const wire::Request& request) {
  wire::Client client{{false, {"127.0.0.1", port}}, {}};
  return block_on(client.ask(request, test::secret, {after(30s)}));
}

calls::Account account_in(const CallReceipt& receipt) {
  return wire::read_receipt(wire::unseal({&test::secret, 1}, "receipt", receipt.text()).content);
}

std::string token_for(const Xid& xid, wire::Time expires) {
  const wire::Token token{
      {.caller = xid, .call = 1, .application = "gone", .time_left = 10min, .callers = {"top@"}}, expires};
  return wire::seal(test::secret, "token", write(token));
}

wire::Time now() { return std::chrono::floor<Duration>(std::chrono::system_clock::now()); }

}  // namespace

TEST_CASE("the example of a token in the manual is right", "[services]") {
  CHECK_THAT(test::read_file(test::source("docs/wire.md")),
             Contains(wire::seal("0123456789abcdef", "token", "{}")));
}

TEST_CASE_METHOD(TwoServices, "a request that is not signed with the secret changes nothing",
                 "[services][S10]") {
  const std::string id = shop.strand(ledger, 1, false);
  const std::string body = R"({"run": "0000000000000001", "xid": "troth1:)" + id + R"(:ledger"})";
  std::string other_action = signed_request("rollback", body, test::secret);
  other_action.replace(other_action.find("rollback"), 8, "commit");
  for (const std::string& request :
       {other_action, signed_request("commit", body, "another secret altogether")}) {
    Raw client{ledger.port};
    client.send(request);
    CHECK(client.status() == 401);
  }
  CHECK(ledger.prepared() == 1);
  CHECK_THAT(ledger.log.text(), Contains("wrong signature") && !Contains(test::secret));
  CHECK(shop.command({"recover"}).status == 0);
}

TEST_CASE_METHOD(TwoServices, "a malformed, oversized or silent client is refused, and delays nobody",
                 "[services]") {
  ledger.open();
  std::list<Raw> crowd;
  for (int i = 0; i < 200; ++i)
    crowd.emplace_back(ledger.port).send(i % 2 == 0 ? "" : "POST /troth/1/list HTTP/1.1\r\n");
  shop.commit(ledger, 1);

  const std::vector<std::pair<std::string, unsigned>> cases{
      {"\x16\x03\x01 not HTTP\r\n\r\n", 400},
      {"GET / HTTP/1.1\r\n\r\n", 404},
      {"POST /troth/2/list HTTP/1.1\r\n\r\n", 404},
      {"POST /troth/1/list HTTP/1.1\r\nContent-Length: 99999999\r\n\r\n", 413},
      {"POST /troth/1/list HTTP/1.1\r\nX: " + std::string(9000, 'x'), 413},
      {signed_request("list", "[", test::secret), 400},
      {signed_request("list", std::string(100'000, '['), test::secret), 400},
      {signed_request("prepare", R"({"run": "0000000000000001", "xid": 7})", test::secret), 400}};
  for (const auto& [bytes, status] : cases) {
    CAPTURE(bytes.substr(0, 40));
    Raw client{ledger.port};
    client.send(bytes);
    CHECK(client.status() == status);
  }
  CHECK(crowd.back().status() == 408);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "an idle connection gives way to a new one", "[services]") {
  ledger.serving.max_connections = 2;
  ledger.open();
  std::list<Raw> idlers;
  const auto is_seated = [&] {
    idlers.emplace_back(ledger.port)
        .send(signed_request("alive", R"({"run": "0000000000000001"})", test::secret));
    return idlers.back().status() == 200;
  };
  for (int i = 0; i < 5; ++i) CHECK(eventually(is_seated));
  CHECK_THROWS_WITH(idlers.front().status(), Contains("closed"));
}

TEST_CASE_METHOD(TwoServices, "a call that would pass max_transactions fails as an outage", "[services]") {
  ledger.serving.max_transactions = 1;
  shop.manager().run([&](Scope&) {
    shop.insert(1);
    insert_in_ledger(1);
    const auto failure = thrown<ServiceError>([&] {
      shop.manager().run({.propagation = Propagation::requires_new}, [&](Scope&) { insert_in_ledger(2); });
    });
    CHECK_THAT(failure.what(), Contains("max_transactions"));
    CHECK(failure.cause().outage == Outage::down);
  });
  shop.commit(ledger, 3);
  CHECK(keys() == Keys{1, 3});
}

TEST_CASE_METHOD(TwoServices, "a token that is forged, missing or expired runs nothing", "[services][S10]") {
  const Xid xid{{RunId{7}, 1, "gone"}, "ledger"};
  std::string forged = token_for(xid, now());
  forged[10] ^= 1;
  const std::vector<std::pair<std::string, std::string>> cases{
      {"", "missing"},
      {"hello", "malformed"},
      {"troth2.e30.00", "later release"},
      {forged, "wrong signature"},
      {wire::seal(test::secret, "receipt", "{}"), "wrong signature"},
      {wire::seal(test::secret, "token", "{}"), "xid"},
      {token_for(xid, now() - 6min), "expired"}};
  for (const auto& [token, why] : cases) {
    const CallReceipt receipt = ledger.manager().join(token, [](Scope&) { FAIL_CHECK("it ran"); });
    CHECK(receipt.has_failed());
    CHECK_THAT(describe(receipt.error()), Contains(why));
  }
  shop.calling.secret = "another secret altogether";
  CHECK_THAT(message_of<ServiceError>([&] { shop.commit(ledger, 1); }), Contains("the same secret"));
}

TEST_CASE_METHOD(TwoServices, "a dead run's open work ends, and its late prepare and calls are refused",
                 "[services][S6]") {
  const std::unique_ptr<test::Node> other = ledger.replica();
  test::Node& owner = GENERATE(false, true) ? *other : ledger;
  ledger.open();
  const Xid xid{{RunId{7}, 1, "gone"}, "ledger"};
  const calls::Account account =
      account_in(owner.manager().join(token_for(xid, now()), [&](Scope&) { owner.insert(1); }));
  wire::Request list{.action = wire::Action::list, .application = "gone", .dead_runs = {RunId{7}}};
  CHECK(ask(ledger.port, list).lingering_runs == std::vector{RunId{7}});
  CHECK(ledger.working() == 1);
  list.end_dead_runs = true;
  CHECK(ask(ledger.port, list).lingering_runs.empty());
  CHECK(ledger.working() == 0);

  const wire::Request prepare{
      .action = wire::Action::prepare, .xid = xid, .part = account.part, .calls = {1}};
  CHECK(ask(ledger.port, prepare).vote == calls::Vote::Kind::no);
  const Xid next{{RunId{7}, 2, "gone"}, "ledger"};
  CHECK_THAT(describe(owner.manager().join(token_for(next, now()), [](Scope&) {}).error()),
             Contains("for dead"));
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "a clone of a living caller's journal is shown none of its votes",
                 "[services][C15]") {
  shop.journal().before_decision = [&](const Decision& decision) {
    const RunId run = decision.transaction.run;
    const wire::Reply reply =
        ask(ledger.port,
            {.action = wire::Action::list, .application = "shop", .dead_runs = {run}, .end_dead_runs = true});
    CHECK(reply.prepared.empty());
    CHECK(reply.lingering_runs == std::vector{run});
  };
  shop.commit(ledger, 1);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "a secret is changed while transactions commit", "[services]") {
  const std::string next = "the secret that comes next";
  ledger.serving = {.listen = ledger.serving.listen, .secret_file = ledger.folder / "secrets"};
  shop.calling = {.secret_file = shop.folder / "secret"};
  test::write_file(ledger.serving.secret_file, test::secret + "\n");
  test::write_file(shop.calling.secret_file, test::secret);
  int key = 0;
  const auto accepts = [&](const std::string& secret) {
    shop.commit(ledger, ++key);
    Raw client{ledger.port};
    client.send(signed_request("alive", R"({"run": "0000000000000001"})", secret));
    return client.status() == 200;
  };
  CHECK_FALSE(accepts(next));
  test::write_file(ledger.serving.secret_file, test::secret + "\n" + next + "\n");
  CHECK(eventually([&] { return accepts(next); }));
  test::write_file(shop.calling.secret_file, next);
  CHECK(eventually([&] {
    return shop.manager().run([&](Scope&) {
      const Service::Call call = shop.begin_call(ledger);
      call.returned(ledger.manager().join(call.token(), [](Scope&) {}).text());
      const std::size_t dot = call.token().rfind('.');
      return wire::sign(next, "token", call.token().substr(0, dot)) == call.token().substr(dot + 1);
    });
  }));
  test::write_file(ledger.serving.secret_file, next);
  CHECK(eventually([&] { return !accepts(test::secret); }));
  CHECK(keys().size() == static_cast<std::size_t>(key));
}

TEST_CASE_METHOD(TwoServices, "over TLS nothing is in the clear, and a certificate must be trusted",
                 "[services]") {
  test::Authority authority;
  const test::Authority::Issued issued = authority.issue("ledger", "IP:127.0.0.1");
  const std::unique_ptr<test::Node> other = ledger.replica();
  for (test::Node* each : {&ledger, other.get()}) {
    each->serving.certificate_file = issued.file();
    each->serving.key_file = issued.key();
    each->open();
  }
  shop.urls["ledger"].insert(4, "s");
  CHECK_THAT(message_of<RolledBack>([&] { shop.commit(ledger, 1); }),
             Contains("not trusted") && Contains("ca_file"));
  shop.calling.ca_file = authority.file();
  shop.open();
  shop.commit(ledger, 2);
  shop.commit(*other, 3);
  CHECK_THAT(relay.take_requests(), !Contains("troth"));
  CHECK(keys() == Keys{2, 3});
}

TEST_CASE("a mistake in [serve] or in a service's keys is named, and no secret is", "[services]") {
  const test::TemporaryFolder folder;
  const test::OpenPort taken;
  const std::string secret = "secret = '" + test::secret + "'\n";
  const std::string serve = "[serve]\nlisten = '127.0.0.1:0'\n";
  const std::string service = "[resources.s]\ntype = 'service'\n";
  const std::vector<std::pair<std::string, std::string>> cases{
      {"[serve]\n" + secret, "listen"},
      {"[serve]\nlisten = '7401'\n" + secret, "HOST:PORT"},
      {"[serve]\nlisten = '127.0.0.1:" + std::to_string(taken.port()) + "'\n" + secret, "cannot listen"},
      {serve, "secret is missing"},
      {serve + "secret = 'hunter2'", "fewer than 16"},
      {serve + secret + "secret_file = 'x'", "cannot go with"},
      {serve + "secret_file = 'x'", "cannot be read"},
      {serve + secret + "certificate_file = 'x'", "certificate_file"},
      {serve + secret + "port = 1", "port"},
      {service + secret + "url = 'http://me:hunter2@host:1'", "malformed"},
      {service + secret + "url = 'http://host:1'\nca_file = 'x'", "https"},
      {service + "url = 'http://host:1'", "secret is missing"}};
  for (const auto& [text, why] : cases) {
    CAPTURE(text);
    test::write_file(folder / "troth.toml", "journal.path = 'journal'\n" + text);
    CHECK_THAT(message_of<ConfigError>([&] { return open(folder / "troth.toml"); }),
               Contains(why) && !Contains("hunter2") && !Contains(test::secret));
  }
  test::write_file(folder / "troth.toml", "journal.path = 'journal'\n");
  Manager manager = open(folder / "troth.toml");
  CHECK_THAT(message_of<ConfigError>([&] { return manager.join("", [](Scope&) {}).text(); }),
             Contains("[serve]"));
  CHECK(test::read_file(folder / "journal/TROTH") == "troth journal 1\n");
}

TEST_CASE_METHOD(TwoServices, "no instance takes a caller for dead while another hears it",
                 "[services][C15]") {
  const std::unique_ptr<test::Node> other = ledger.replica();
  ledger.open();
  other->open();
  const RunId run{7};
  const wire::Request sign{.action = wire::Action::alive, .run = run};
  ask(other->port, sign);
  const std::jthread original{[&](const std::stop_token& stop) {
    for (; !stop.stop_requested(); std::this_thread::sleep_for(50ms)) ask(other->port, sign);
  }};
  const wire::Request list{
      .action = wire::Action::list, .application = "gone", .dead_runs = {run}, .end_dead_runs = true};
  CHECK(ask(ledger.port, list).lingering_runs == std::vector{run});
  CHECK_FALSE(
      ledger.manager().join(token_for({{run, 1, "gone"}, "ledger"}, now()), [](Scope&) {}).has_failed());
}

TEST_CASE_METHOD(TwoServices, "a second word is answered with the ending that the first one made",
                 "[services]") {
  const std::unique_ptr<test::Node> other = ledger.replica();
  const Xid xid{parse_transaction_id(shop.strand(ledger, 1, true)).value(), "ledger"};
  other->open();
  REQUIRE(ledger.manager().status().unfinished.size() == 1);
  CHECK(ask(other->port, {.action = wire::Action::commit, .xid = xid}).ending == Ending::committed);
  CHECK(ask(ledger.port, {.action = wire::Action::rollback, .xid = xid}).ending != Ending::rolled_back);
  CHECK(shop.command({"recover"}).status == 0);
}
