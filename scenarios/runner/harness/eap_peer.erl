%% A Diameter EAP-MD5 server and client on Erlang/OTP's diameter, which checks every message against its grammar.
%%
%%   server PORT loud|quiet             serves as aaa.example.net; every user's password is "wonderland"
%%   client PORT USER PASSWORD REALM    logs in and out once, and prints each result code
%%
%% A PORT that is written as sctp:3868 is one of SCTP.
-module(eap_peer).

-export([main/1]).
-export([peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-include_lib("diameter/include/diameter.hrl").

-define(PASSWORD, <<"wonderland">>).

main(["server", Port, Log]) ->
    persistent_term:put(log, Log),
    ets:new(challenges, [named_table, public, {write_concurrency, true}]),
    start("aaa.example.net", "example.net"),
    {Module, Number, Options} = transport(Port),
    Listen = [{ip, {127, 0, 0, 1}}, {port, Number}, {reuseaddr, true} | Options],
    {ok, Transport} = diameter:add_transport(?MODULE, {listen, [{transport_module, Module}, {transport_config, Listen}]}),
    await_listener(Module, Transport),
    io:format("ready~n"),
    timer:sleep(infinity);
main(["client", Port, User, Password, Realm]) ->
    start("erlang.example.org", "example.org"),
    diameter:subscribe(?MODULE),
    {Module, Number, _} = transport(Port),
    Connect = [{ip, {127, 0, 0, 1}}, {raddr, {127, 0, 0, 1}}, {rport, Number}],
    {ok, _} = diameter:add_transport(?MODULE, {connect, [{transport_module, Module}, {transport_config, Connect}]}),
    receive #diameter_event{info = Info} when element(1, Info) == up -> ok after 10000 -> halt(3) end,
    Session = #{'Session-Id' => diameter:session_id("erlang.example.org"), 'Auth-Application-Id' => 5,
                'Origin-Host' => "erlang.example.org", 'Origin-Realm' => "example.org",
                'Destination-Realm' => Realm, 'User-Name' => [User]},
    converse(Session, eap(2, 0, [1, User]), Password),
    diameter:stop_service(?MODULE),
    halt().

start(Host, Realm) ->
    ok = diameter:start(),
    Common = {application, [{alias, common}, {dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
    Eap = {application, [{alias, eap}, {dictionary, rfc4072_eap}, {module, ?MODULE}, {answer_errors, callback}]},
    ok = diameter:start_service(?MODULE, [{'Origin-Host', Host}, {'Origin-Realm', Realm}, {'Vendor-Id', 0},
                                          {'Product-Name', "Erlang/OTP"}, {'Auth-Application-Id', [5]},
                                          {decode_format, map}, {string_decode, false}, {traffic_counters, false},
                                          {restrict_connections, false}, Common, Eap]).

transport("sctp:" ++ Port) -> {diameter_sctp, list_to_integer(Port), []};
transport(Port) -> {diameter_tcp, list_to_integer(Port), [{nodelay, true}]}.

await_listener(Module, Transport) ->
    case Module:ports(Transport) of
        [] -> timer:sleep(10), await_listener(Module, Transport);
        _ -> ok
    end.

converse(Session, Packet, Password) ->
    case call(['DER' | Session#{'Auth-Request-Type' => 3, 'EAP-Payload' => Packet}]) of
        #{'Result-Code' := 1001, 'EAP-Payload' := [<<1, Id, _:16, 4, Size, Challenge:Size/binary, _/binary>>]} ->
            converse(Session, eap(2, Id, [4, 16, erlang:md5([Id, Password, Challenge])]), Password);
        #{'Result-Code' := 2001} ->
            call(['STR' | Session#{'Termination-Cause' => 1}]);
        _ ->
            ok
    end.

call(Request) ->
    #diameter_packet{msg = [Name | Answer], errors = Errors} = diameter:call(?MODULE, eap, Request),
    io:format("~s ~w ~w~n", [Name, maps:get('Result-Code', Answer), Errors]),
    Answer.

eap(Code, Id, Data) ->
    iolist_to_binary([Code, Id, <<(4 + iolist_size(Data)):16>>, Data]).

handle_request(#diameter_packet{msg = [Name | Request], errors = Errors}, _, _) ->
    persistent_term:get(log) == "loud" andalso
        io:format("~s ~w via [~s]~n", [Name, Errors, lists:join(",", maps:get('Route-Record', Request, []))]),
    #{'Session-Id' := Session} = Request,
    Ours = #{'Session-Id' => Session, 'Origin-Host' => <<"aaa.example.net">>, 'Origin-Realm' => <<"example.net">>},
    case Request of
        #{'EAP-Payload' := Packet, 'Auth-Request-Type' := Type} ->
            {Code, Next} = step(Session, Packet),
            {reply, ['DEA' | Ours#{'Auth-Application-Id' => 5, 'Auth-Request-Type' => Type,
                                   'Result-Code' => Code, 'EAP-Payload' => [Next]}]};
        _ ->
            {reply, ['STA' | Ours#{'Result-Code' => 2001}]}
    end.

step(Session, <<2, Last, _:16, 1, _/binary>>) ->
    {Id, Challenge} = {(Last + 1) band 255, crypto:strong_rand_bytes(16)},
    ets:insert(challenges, {Session, Challenge}),
    {1001, eap(1, Id, [4, 16, Challenge])};
step(Session, <<2, Id, _:16, Response/binary>>) ->
    [{_, Challenge}] = ets:take(challenges, Session),
    case <<4, 16, (erlang:md5([Id, ?PASSWORD, Challenge]))/binary>> of
        Response -> {2001, eap(3, Id, [])};
        _ -> {4001, eap(4, Id, [])}
    end.

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
pick_peer([Peer | _], _, _, _) -> {ok, Peer}.
prepare_request(Packet, _, _) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_answer(Packet, _, _, _) -> Packet.
handle_error(Reason, _, _, _) -> {error, Reason}.
