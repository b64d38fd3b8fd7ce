#include "tests/fuzz/properties.hpp"
#include "tests/support/catch.hpp"

#include <rapidcheck.h>

using namespace troth;

namespace {

template <class Property>
bool holds(Property property) {
  const rc::detail::TestResult result = rc::detail::checkTestable(
      property, rc::detail::TestMetadata{}, rc::detail::TestParams{.seed = 20260101, .maxSuccess = 300});
  if (!result.is<rc::detail::SuccessResult>()) UNSCOPED_INFO(result);
  return result.is<rc::detail::SuccessResult>();
}

std::string with_a_byte_changed(std::string bytes) {
  bytes[*rc::gen::inRange<std::size_t>(0, bytes.size())] = *rc::gen::arbitrary<char>();
  return bytes;
}

}  // namespace

TEST_CASE("any names make an XID that fits X/Open, needs no quoting, and parses back", "[properties]") {
  CHECK(holds([](std::uint64_t run, std::uint64_t sequence, const std::string& manager,
                 const std::string& resource) {
    const Xid xid{{RunId{run}, sequence, TransactionId::label_for(manager)}, Xid::branch_for("r" + resource)};
    const std::string text = to_string(xid);
    RC_ASSERT(parse_xid(text) == std::optional{xid});
    RC_ASSERT(text.rfind(':') <= 64U && xid.branch.size() <= 64U);
    RC_ASSERT(printable(text) == text && text.find_first_of("'\"\\/ ") == std::string::npos);
    RC_ASSERT(Xid::branch_for("r" + resource + "!") != xid.branch);
    RC_ASSERT(test::xid_text_is_canonical(with_a_byte_changed(text)));
  }));
}

TEST_CASE("a record decodes to what was encoded, and anything else is refused or is another record",
          "[properties]") {
  CHECK(holds([](std::uint64_t number, const std::string& name, const Strings& resources, bool hidden) {
    Run run{RunId{number}};
    Decision decision{{RunId{number}, number / 3, name},
                      name,
                      {},
                      {},
                      hidden ? Ending::rolled_back : Ending::committed,
                      hidden};
    if (number % 2 == 0) decision.caller = {name, name, name, Ending::committed, hidden};
    if (number % 4 == 0) decision.intent = Ending::unknown;
    run.address = name;
    for (const std::string& resource : resources) {
      run.sites.push_back({resource, name, resource + name, number});
      decision.participants.push_back(
          {resource, name, resource + name, Stage::queue, static_cast<Ending>(resource.size() % 3)});
    }
    RC_ASSERT(journal::decode_run(journal::encode(run)) == run);
    RC_ASSERT(journal::decode_decision(journal::encode(decision)) == decision);
    for (const std::string& bytes : {journal::encode(run), journal::encode(decision),
                                     queue::encode_prepared({{{name, name}}, {{name, number}}})}) {
      RC_ASSERT(test::records_are_canonical(with_a_byte_changed(bytes)));
      RC_ASSERT(test::records_are_canonical(bytes.substr(0, number % bytes.size())));
    }
  }));
}

TEST_CASE("the expander changes only placeholders, and takes values as they are", "[properties]") {
  CHECK(holds([](const std::string& value) {
    RC_ASSERT(test::expansion_is_faithful(
        *rc::gen::container<std::string>(rc::gen::elementOf(std::string{"$${{}:AB "}))));
    RC_ASSERT(config::expand("<${X:no}>", [&](const std::string&) { return value; }) == "<" + value + ">");
  }));
}

TEST_CASE("a message of the wire reads as it was written, and anything else is refused or is another",
          "[properties]") {
  CHECK(holds([](std::uint32_t number, const std::string& bytes, bool flag) {
    const Xid xid{{RunId{number}, number, "shop"}, "ledger"};
    const std::string text = printable(bytes).substr(0, 100);
    const wire::Token token{
        {xid, number, "shop", flag, Duration{number + 1L}, Isolation::serializable, flag, {1, 5}, {"top@"}}};
    const calls::Account receipt{xid, number, "j",
                                 "p", flag,   calls::Failure{"no", "23505", flag, !flag, Outage::cut}};
    const wire::Request request{.action = wire::Action::prepare, .xid = xid, .part = "p", .calls = {number}};
    const wire::Reply reply{.journal = "j",
                            .prepared = {{to_string(xid), wire::Time{Duration{number}}, "d"}}};
    RC_ASSERT(wire::read_token(write(token)) == token);
    RC_ASSERT(wire::read_receipt(wire::write(receipt)) == receipt);
    RC_ASSERT(read_request(request.action, write(request, text)) == request);
    RC_ASSERT(read_reply(wire::Action::list, write(wire::Action::list, reply)) == reply);
    for (const std::string& json :
         {write(token), wire::write(receipt), write(request, text), write(wire::Action::list, reply)})
      RC_ASSERT(test::messages_are_stable(with_a_byte_changed(json)));
    RC_ASSERT(test::seals_are_canonical(bytes));
    for (const char* each : {"https://[::1]:7401/troth/", "http://ledger", "127.0.0.1:7401"})
      RC_ASSERT(test::addresses_are_stable(with_a_byte_changed(each)));
  }));
}
