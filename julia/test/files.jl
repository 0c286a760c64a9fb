@testset "the example reads its answer by label" begin
    example, printed = run_example("program_file.jl")
    # Demand is 100 and then 70, against 40 at 50, 40 at 100, and a cap of 1000.
    @test example.result.objective ≈ 20 * 1000 + 70 * 50
    rows = records(example.result, "sold_energy")
    @test [row.time for row in rows] == ["2026-01-05T00:00:00", "2026-01-05T01:00:00"]
    @test [[row.value, row.price] for row in rows] ≈ [[20, 1000], [70, 50]]
    @test occursin("MW at 1000.0", printed)
    @test_throws "no variable is named" records(example.result, "sale")
end

@testset "a damaged file is refused: $words" for (words, damage) in (
        "has version 99" => text -> replace(text, r"\"version\":\d+" => "\"version\":99"),
        "has version \"1\"" => text -> replace(text, r"\"version\":\d+" => "\"version\":\"1\""),
        "not a program file" => text -> "{}",
        "not a program file" => text -> "[1]",
        "damaged" => text -> first(text, 500),
        "block.cost is missing" => text -> replace(text, "block.cost" => "cost"),
        "too short" => text -> replace(text, "\"block.width\":[" => "\"block.width\":[999"),
    )
    mktemp() do path, io
        write(io, damage(read(SAMPLE, String)))
        close(io)
        @test_throws PriceMakers.InvalidProgram read_program(path)
        @test_throws words read_program(path)
    end
end
