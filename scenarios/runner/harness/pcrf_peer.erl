%% A PCRF on Erlang/OTP's diameter, which checks every request against its grammar in gx.dia.
%%
%%   PORT    serves as pcrf.example.net, and gives the answers of the mock in the benchmark
-module(pcrf_peer).

-export([main/1]).
-export([peer_up/3, peer_down/3, handle_request/3]).

-include_lib("diameter/include/diameter.hrl").

-define(GX, 16777238).

main([Port]) ->
    ok = diameter:start(),
    Common = {application, [{alias, common}, {dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
    Gx = {application, [{alias, gx}, {dictionary, gx}, {module, ?MODULE}]},
    ok = diameter:start_service(?MODULE, [{'Origin-Host', "pcrf.example.net"}, {'Origin-Realm', "example.net"},
                                          {'Vendor-Id', 0}, {'Product-Name', "Erlang/OTP"},
                                          {'Auth-Application-Id', [?GX]}, {decode_format, map},
                                          {string_decode, false}, {traffic_counters, false},
                                          {restrict_connections, false}, Common, Gx]),
    Listen = [{ip, {127, 0, 0, 1}}, {port, list_to_integer(Port)}, {reuseaddr, true}, {nodelay, true}],
    {ok, Transport} = diameter:add_transport(?MODULE, {listen, [{transport_config, Listen}]}),
    await_listener(Transport),
    io:format("ready~n"),
    timer:sleep(infinity).

await_listener(Transport) ->
    case diameter_tcp:ports(Transport) of
        [] -> timer:sleep(10), await_listener(Transport);
        _ -> ok
    end.

%% OTP itself puts the first error in the Result-Code of the answer to a request that breaks the grammar.
handle_request(#diameter_packet{msg = ['CCR' | Request]}, _, _) ->
    Echoed = maps:with(['Session-Id', 'Auth-Application-Id', 'CC-Request-Type', 'CC-Request-Number'], Request),
    Answer = Echoed#{'Origin-Host' => <<"pcrf.example.net">>, 'Origin-Realm' => <<"example.net">>,
                     'Result-Code' => 2001},
    {reply, ['CCA' | maps:merge(Answer, policy(Request))]}.

policy(#{'CC-Request-Type' := 1, 'Subscription-Id' := [#{'Subscription-Id-Data' := Subscriber} | _]}) ->
    #{'Charging-Rule-Install' => [#{'Charging-Rule-Name' => [<<"gold-", Subscriber/binary>>]}],
      'QoS-Information' => [#{'APN-Aggregate-Max-Bitrate-UL' => [10000000],
                              'APN-Aggregate-Max-Bitrate-DL' => [50000000]}]};
policy(_) ->
    #{}.

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
